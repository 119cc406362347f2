import gfjax  # noqa: F401  (turns float64 on before any test makes an array)
