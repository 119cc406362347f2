import threading
import warnings

import pytest

import gfjax
from gfjax._support.warn import collected_warnings, warn


def test_a_warning_points_at_the_line_that_called_gfjax():
    problem = gfjax.gaussian_problem("LiH", "sto-3g", "hf", density_fit=False)
    with pytest.warns(gfjax.ConvergenceWarning) as caught:
        gfjax.solve(problem, max_steps=1)
    assert [w.filename for w in caught] == [__file__]


def test_a_collector_takes_its_own_category_on_its_own_thread():
    with warnings.catch_warnings(record=True, action="always") as shown:
        with collected_warnings() as outer, collected_warnings(gfjax.ConvergenceWarning) as inner:
            warn("slow", gfjax.ConvergenceWarning)
            warn("odd")
            thread = threading.Thread(target=warn, args=("elsewhere",))
            thread.start()
            thread.join()
        warn("after")
    assert (inner, outer) == (["slow"], ["odd"])
    assert [str(w.message) for w in shown] == ["elsewhere", "after"]
