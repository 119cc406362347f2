"""What a flow and its parts have in common."""

from typing import ClassVar

from gfjax._support.printing import ShowsNumbers


class Part(ShowsNumbers):
    """A pytree that prints its numbers."""

    positive_fields: ClassVar[tuple[str, ...]] = ()  # training moves their logarithms
