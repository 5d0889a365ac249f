import pytest


@pytest.fixture(scope="session")
def request_options():
    inits = ["2002-10-01T06", "2002-10-30T18"]
    return {"steps": 3, "members": [0, 5], "model": "speedy", "seed": 1, "init": inits}


@pytest.fixture(scope="session")
def fc(sim, request_options):
    return sim.defens.rollout(**request_options, control=True)
