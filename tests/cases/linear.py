from tests.cases.case import Case

CASES = {
    "quantile-rk-sampled": Case("quantile-rk", {"sample": 20}),
    "quantile-sgd-sampled": Case("quantile-sgd", {"sample": 20}),
}
