#!/usr/bin/env bash
# Trains on every host of a Cloud TPU slice, with the code of this checkout.
set -euo pipefail

usage="usage: $0 TPU ZONE train --config=CONFIG --workdir=gs://BUCKET/RUN [--config.FIELD=VALUE ...]
       $0 TPU ZONE status
       $0 TPU ZONE stop
CDS_JAX_CACHE is passed on to the hosts. CDS_JAX_EXTRAS names the extras to install there."

fail() {
  echo "error: $1" >&2
  exit 1
}

# The functions named host_* run on each host, in its own ~/cds-jax.

is_training() {
  ! flock --nonblock lock true
}

host_refuse_second_run() {
  if is_training; then fail "$HOSTNAME is training already. Stop that run first."; fi
}

host_install() {
  local extras=$1
  rm -rf checkout config
  tar -xf upload.tar
  if ! dpkg -s libegl1 libgl1 libgl1-mesa-dri >/dev/null 2>&1; then
    sudo apt-get update -qq
    # A new machine's automatic upgrade holds the package lock for some minutes.
    sudo DEBIAN_FRONTEND=noninteractive apt-get install -y -qq -o DPkg::Lock::Timeout=600 \
      libegl1 libgl1 libgl1-mesa-dri
  fi
  # The TPU images have Python 3.10, so uv supplies a newer one.
  [[ -x tools/bin/uv ]] || python3 -m pip install --quiet --target tools uv
  [[ -x venv/bin/python ]] || tools/bin/uv venv --quiet --python 3.11 venv
  tools/bin/uv pip install --quiet --python venv/bin/python --reinstall-package cds-jax \
    --constraint checkout/requirements.txt "./checkout[$extras]"
}

host_train() {
  if [[ -n $1 ]]; then export CDS_JAX_CACHE=$1; fi
  shift
  exec 9>lock
  flock --nonblock 9 || fail "$HOSTNAME is training already. Stop that run first."
  rm -f status pid
  (
    trap '' HUP # The run outlives this connection.
    "$PWD/venv/bin/cds" train "$@" --config.devices.detect_pod &
    echo $! >pid
    status=0
    wait $! || status=$?
    echo "$status" >status
  ) </dev/null >>train.log 2>&1 &
  until [[ -s pid ]]; do sleep 0.1; done
}

host_status() {
  local state="has no run"
  if is_training; then
    state="is training"
  elif [[ -f status ]]; then
    state="ended with status $(<status)"
  fi
  echo "$HOSTNAME $state"
  if [[ -f train.log ]]; then tail -c 2000 train.log | tr '\r' '\n' | tail -n 5; fi
}

host_stop() {
  if is_training; then kill -TERM "$(<pid)" || true; fi
  flock lock true
  host_status
}

# Calls a host_* function everywhere. Its arguments arrive as they are, whatever they hold.
on_all() {
  local command
  command="set -euo pipefail; $(declare -f fail is_training host_status "$1")
    mkdir -p ~/cds-jax; cd ~/cds-jax; $(printf '%q ' "$@")"
  gcloud compute tpus tpu-vm ssh "$tpu" --zone="$zone" --worker=all --command="$command"
}

train() {
  local flag file="" config="" workdir="" flags=()
  for flag in "$@"; do
    case $flag in
      --workdir=*) workdir=${flag#*=} ;;
      --config=*.py | --config=*.py:*)
        config=${flag#*=}
        file=${config%.py*}.py
        [[ -f $file ]] || fail "There is no Python file at $file."
        flag=--config=config/${file##*/}${config#"$file"}
        ;;
      --config=*) config=${flag#*=} ;;
    esac
    flags+=("$flag")
  done
  [[ -n $config ]] || fail "Give the config as in --config=pickplace:paper."
  [[ $workdir == gs://* || $workdir == /* ]] ||
    fail "All hosts need one workdir. Give --workdir=gs://BUCKET/RUN, or a path that all mount."

  local root
  root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
  staging=$(mktemp -d)
  trap 'rm -rf "$staging"' EXIT
  mkdir "$staging/checkout" "$staging/config"
  tar -C "$root" -cf - --exclude=__pycache__ cds_jax configs experiments LICENSE README.md \
    pyproject.toml requirements.txt setup.py | tar -C "$staging/checkout" -xf -
  if [[ -n $file ]]; then cp -- "$file" "$staging/config"; fi
  tar -C "$staging" -cf "$staging/upload.tar" checkout config

  on_all host_refuse_second_run
  gcloud compute tpus tpu-vm scp "$staging/upload.tar" "$tpu:cds-jax/upload.tar" \
    --zone="$zone" --worker=all
  # No host starts before all have installed, or the first would time out waiting for the last.
  on_all host_install "${CDS_JAX_EXTRAS:-tpu,buckets,images,metaworld}"
  on_all host_train "${CDS_JAX_CACHE:-}" "${flags[@]}"
  echo "Started. To follow it: $0 $tpu $zone status"
}

[[ $# -ge 3 ]] || fail "Name the TPU, its zone and an action."$'\n'"$usage"
tpu=$1 zone=$2 action=$3
shift 3
command -v gcloud >/dev/null || fail "gcloud is not on the PATH. Install the Google Cloud CLI."
case $action in
  train) train "$@" ;;
  status | stop) on_all "host_$action" ;;
  *) fail "Unknown action '$action'."$'\n'"$usage" ;;
esac
