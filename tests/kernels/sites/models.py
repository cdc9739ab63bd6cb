"""Declarations in space that several tests share."""

INFECTIONS = {
    "linear": "beta * mix(I)",
    "curved": "(mix(I) > 0) * min(1, exp((3 - mix(S + R)) / 0.9)) * beta",
    "varying": "beta * mix(I) / mix(1) * (2 + sin(t)) * (1 - share)",
}


def sirv(rate="linear", space=(), **changes):
    """SIR among vacancies. No site's chances add up to over 1, so either method can run it."""
    return {
        "name": "sirv",
        "space": dict(space or {"kind": "square", "L": 40}),
        "t_max": 40,
        "parameters": {"beta": 0.16, "gamma": 0.05},
        "initial": {"S": "rest", "I": 2, "R": 0, "V": "0.1 * N"},
        "outputs": {"C": "2 + infection", "share": "I / N"},
        "flows": {
            "infection": f"S -> I : {INFECTIONS.get(rate, rate)}",
            "recovery": "I -> R : gamma",
        },
    } | changes


def with_flows(**flows):
    model = sirv()
    return model | {"flows": model["flows"] | flows}
