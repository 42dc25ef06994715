# The conda-forge stack, with Hypre:
#   docker build -t fracopt .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/work" fracopt mpirun -n 2 fracopt solve case.toml
ARG BASE=condaforge/miniforge3
FROM ${BASE}

COPY environment.yml /tmp/
RUN mamba env create --yes --quiet --prefix /opt/venv --file /tmp/environment.yml \
    && mamba clean --all --force-pkgs-dirs --yes --quiet

ENV PATH=/opt/venv/bin:$PATH \
    LANG=C.UTF-8 \
    OMP_NUM_THREADS=1

# The user gets no shell profile: the base image's would activate another environment.
COPY . /opt/fracopt
RUN pip install --quiet --no-cache-dir -c /opt/fracopt/constraints.txt "/opt/fracopt[field]" \
    && rm -rf /opt/fracopt/build /opt/fracopt/fracopt.egg-info \
    && chmod -R a+rX /opt/fracopt \
    && useradd --create-home --skel /dev/null --non-unique --uid 1000 fracopt \
    && install -d -o fracopt /work

USER fracopt
WORKDIR /work
CMD ["fracopt", "info"]
