#!/usr/bin/env bash
# Builds the image, and solves with Hypre on two ranks in it. With BUILD_ONLY=1 it stops after the build.
#
# Without a Docker engine it needs root, buildah, debootstrap and micromamba, and no image registry:
# a minimal Debian with mamba in /opt/conda then stands in for the Miniforge base image.
set -euo pipefail
cd "$(dirname "$0")/.."

results="$(mktemp -d)"
chmod 777 "$results"
cleanup=("rm -rf '$results'")
trap 'for step in "${cleanup[@]}"; do eval "$step" || true; done' EXIT

create_base_image() {
    local container root certificates=/etc/ssl/certs/ca-certificates.crt
    root="$(mktemp -d -p /var/tmp)"
    cleanup+=("rm -rf --one-file-system '$root'")
    chmod 755 "$root"
    debootstrap --variant=minbase stable "$root" > /dev/null
    micromamba create --yes --quiet --prefix "$root/opt/conda" --relocate-prefix /opt/conda -c conda-forge mamba
    # The build trusts the certificates that this host does.
    install -D -m 644 "$certificates" "$root$certificates"
    container="$(buildah from scratch)"
    cleanup+=("buildah rm '$container' > /dev/null")
    buildah add --quiet "$container" "$root" /
    buildah config --env PATH=/opt/conda/bin:/usr/sbin:/usr/bin --env "PIP_CERT=$certificates" \
        --env "MAMBA_SSL_VERIFY=$certificates" "$container"
    buildah commit --quiet "$container" "$1"
}

if docker info > /dev/null 2>&1; then
    docker build -t fracopt .
    run_in_image() { docker run --rm --shm-size 1g -v "$results:/work" fracopt "$@"; }
else
    for tool in buildah debootstrap micromamba; do
        command -v "$tool" > /dev/null || { echo "Install Docker, or $tool." >&2; exit 1; }
    done
    base=localhost/fracopt-base:mamba
    buildah inspect --type image "$base" > /dev/null 2>&1 || create_base_image "$base"
    buildah bud --isolation chroot --layers --pull-never --build-arg "BASE=$base" -t fracopt . | tail -n 20
    container="$(buildah from --pull-never localhost/fracopt)"
    cleanup+=("buildah rm '$container' > /dev/null")
    run_in_image() { buildah run --isolation chroot -v "$results:/work" "$container" -- "$@"; }
fi

[ -z "${BUILD_ONLY:-}" ] || exit 0

echo "The container runs without root, and writes a sinc solve, with Hypre, to a mounted directory:"
test "$(run_in_image id -u)" != 0
run_in_image mpirun -n 2 fracopt solve /opt/fracopt/demos/paper.toml -o . \
    --set mesh.n=256 --set solver.method=sinc --set solver.optimizer=blmvm --set solver.stopping=paper
grep -q '"ranks": 2' "$results/summary.json"
grep -q '"preconditioner": "hypre"' "$results/summary.json"
grep -Eq '"amg_setups": [1-9]' "$results/summary.json"

echo "It meshes an outline with Gmsh:"
run_in_image fracopt solve /opt/fracopt/demos/soil/soil.toml -o soil --set mesh.size=60 --set sensors.sigma=0.1
