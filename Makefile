# Each target makes its own virtual environment on first use.
PYTHON ?= python3
# The release that the shipped agents were trained and are tested with.
TORCH ?= torch==2.13.0

.PHONY: demo test rllib

demo: .venv-demo/ready
	.venv-demo/bin/d2d-gym evaluate agent local_search --episodes 100

test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-logo
	.venv-test/bin/pytest -q -n 2

# RLlib pins an older Gymnasium, so the contract runs against that release here.
rllib: .venv-rllib/ready
	.venv-rllib/bin/pytest -q tests/gym/test_contract.py tests/gym/test_env.py tests/gym/test_vector.py
	.venv-rllib/bin/python examples/rllib_ppo.py

.venv-demo/ready: INSTALL = -e ".[agents]"
.venv-test/ready: INSTALL = -e ".[agents,multiagent,matlab,cluster,dev]"
.venv-rllib/ready: INSTALL = -e ".[agents]" "ray[rllib]" pytest hypothesis

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet "$(TORCH)" $(INSTALL)
	touch $@
