# Each target makes its own virtual environment on first use.
PYTHON ?= python3
# The release that the shipped agents were trained and are tested with.
TORCH ?= torch==2.13.0
# Each of pyproject.toml's dependencies at its lower bound.
OLDEST = $(shell sed -n '/^dependencies/,/^]/s/>=\([0-9.]*\).*/==\1"/p' pyproject.toml)
CHECK_PYTHON = import sys; sys.version_info >= (3, 11) or sys.exit( \
	"d2d-gym needs Python 3.11 or later, and $(PYTHON) is %d.%d. Name another: make $(MAKECMDGOALS) PYTHON=python3.12" \
	% sys.version_info[:2])

.PHONY: demo test docs libraries rllib oldest pictures

demo: .venv-demo/ready
	.venv-demo/bin/d2d-gym evaluate agent local_search --episodes 50 --brief
	.venv-demo/bin/d2d-gym evaluate agent priced local_rule --env D2DBattery-v0 --episodes 30 --no-references --brief
	.venv-demo/bin/d2d-gym render greedy auction agent --out build/demo.png

test: .venv-test/ready docs
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-logo
	.venv-test/bin/pytest -q -n 2

# The manual and the API reference as a site. Open build/docs/index.html.
docs: .venv-test/ready
	.venv-test/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# TorchRL, skrl, Minari and SuperSuit. BenchMARL pins an older TorchRL, so it has an environment of its own.
libraries: .venv-libraries/ready .venv-benchmarl/ready
	.venv-libraries/bin/python -m pytest -q tests/libraries --ignore tests/libraries/test_benchmarl.py
	.venv-benchmarl/bin/python -m pytest -q tests/libraries/test_benchmarl.py

# RLlib pins an older Gymnasium, so the contract runs against that release here.
rllib: .venv-rllib/ready
	.venv-rllib/bin/python -m pytest -q tests/gym/test_contract.py tests/gym/test_env.py tests/gym/test_vector.py
	.venv-rllib/bin/python examples/rllib_ppo.py

# The evaluation needs HiGHS for its proofs, joblib and cloudpickle for its jobs, and the other libraries for its files.
oldest: export NUMBA_CACHE_DIR = $(CURDIR)/.venv-oldest/cache
oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -q tests/gym -k "known or same_trajectories or own_objectives or test_rendering and not video"
	.venv-oldest/bin/python -m pytest -q tests/gym/test_locks.py tests/bench/test_table_formats.py tests/bench/test_process_pool.py
	rm -rf build/oldest
	.venv-oldest/bin/d2d-gym evaluate local_search matching --env D2DAuctionDense-v0 --episodes 4 --set num_pairs=10 \
		--jobs 2 --out build/oldest
	.venv-oldest/bin/d2d-gym render auction --env D2DBattery-v0 --set num_slots=3 --out build/oldest/battery.gif

pictures: .venv-test/ready
	.venv-test/bin/d2d-gym render greedy auction agent --out docs/images/policies.png
	.venv-test/bin/d2d-gym render auction agent --env D2DBattery-v0 --out docs/images/battery.png
	.venv-test/bin/d2d-gym render fplinq agent --env D2DLinks-v0 --out docs/images/links.png
	.venv-test/bin/d2d-gym render random agent --env D2DV2X-v0 --seed 3 --out docs/images/v2x.png
	.venv-test/bin/d2d-gym render local_search backoff_rule --env D2DFair-v0 --out docs/images/fair.png
	.venv-test/bin/d2d-gym render auction echo_rule --env D2DProbes-v0 --out docs/images/probes.png
	.venv-test/bin/d2d-gym render backoff_rule agent --env D2DTraffic-v0 --out docs/images/traffic.png
	.venv-test/bin/python docs/observation_tables.py

.venv-demo/ready: INSTALL = "$(TORCH)" -e ".[agents]"
.venv-test/ready: INSTALL = "$(TORCH)" -e ".[agents,multiagent,matlab,cluster,docs,dev]"
.venv-libraries/ready: INSTALL = "$(TORCH)" -e ".[agents,multiagent]" torchrl "minari[create,hdf5]" skrl supersuit pytest hypothesis
.venv-benchmarl/ready: INSTALL = "$(TORCH)" -e ".[multiagent]" benchmarl pytest hypothesis
.venv-rllib/ready: INSTALL = "$(TORCH)" -e ".[agents]" "ray[rllib]" pytest hypothesis
.venv-oldest/ready: INSTALL = -e ".[multiagent]" $(OLDEST) pytest hypothesis

# An environment that never became ready is made anew, as another Python may have begun it.
.venv-%/ready: pyproject.toml
	@test -e $@ || $(PYTHON) -c '$(CHECK_PYTHON)'
	test -e $@ || $(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet $(INSTALL)
	touch $@
