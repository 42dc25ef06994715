# Every target installs what it needs into .venv. scripts/install.sh explains STACK and PYTHON.
INSTALL := sh scripts/install.sh
# Shells and modules often export PYTHON for other purposes, so only the command line's counts.
ifneq ($(origin PYTHON),command line)
unexport PYTHON
endif
# Tools call each other, and the C compiler, by name.
RUN := PATH="$$PWD/.venv/bin:$$PATH"
RANKS ?= 1

.PHONY: install adjoint demo paper test lint docs benchmark clean
.NOTPARALLEL:

install:
	@$(INSTALL)

adjoint:
	@$(INSTALL) adjoint

demo: install
	$(RUN) mpirun -n $(RANKS) fracopt solve demos/paper.toml -o results/demo

# On coarser meshes the paper's multi-shift CG solves every system, and BoomerAMG is never called.
paper: install
	$(RUN) mpirun -n $(RANKS) fracopt solve demos/paper.toml -o results/paper --set mesh.n=256 \
		--set solver.method=sinc --set solver.preconditioner=hypre \
		--set solver.optimizer=blmvm --set solver.stopping=paper

test:
	@$(INSTALL) test adjoint
	$(RUN) sh scripts/test.sh

lint:
	@$(INSTALL) lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs:
	@$(INSTALL) docs
	$(RUN) python docs/site/build.py

benchmark: install
	$(RUN) python benchmarks/run.py

clean:
	rm -rf .venv build *.egg-info
