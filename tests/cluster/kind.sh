#!/usr/bin/env bash
# The commands of cluster.sh that the tests use, for the kind cluster named by CLUSTER_NAME.
# The kubeconfig comes from kind, never from the caller.
set -euo pipefail

NAME=${CLUSTER_NAME:?set CLUSTER_NAME to the name of a kind cluster}
die() { echo "kind.sh: $*" >&2; exit 1; }

cmd_exec() {
  local config gateway status=0
  config=$(mktemp)
  kind get kubeconfig --name "$NAME" >"$config"
  gateway=$(docker inspect --format '{{.NetworkSettings.Networks.kind.Gateway}}' "$NAME-control-plane")
  export FRAPPE_TEST_HOST_ADDRESS=$gateway
  # Pod addresses cannot be reached from outside kind's containers.
  KUBECONFIG=$config FRAPPE_TEST_KUBECONFIG=$config FRAPPE_TEST_PORT_FORWARD=1 "$@" || status=$?
  rm -f "$config"
  return "$status"
}

cmd_check() {
  local tool
  for tool in docker kind kubectl helm; do command -v "$tool" >/dev/null || die "install $tool first"; done
  grep -qxF "$NAME" <<<"$(kind get clusters)" || die "there is no kind cluster named $NAME"
  (($(cmd_exec kubectl get nodes -l topology.kubernetes.io/zone -o name | wc -l) == 3)) ||
    die "$NAME needs three workers with zones; create it with --config tests/cluster/kind.yaml"
}

cmd_build_image() {
  docker build --quiet --tag "$1" "$2"
  kind load docker-image --name "$NAME" "$1"
}

cmd_tag_image() {
  docker tag "$1" "$2"
  kind load docker-image --name "$NAME" "$2"
}

cmd_up() { cmd_build_image localhost/busybox:test - <<<'FROM busybox:1.37'; }

cmd_partition() {
  local node ip
  read -r node ip <<<"$(cmd_exec kubectl -n "${1%/*}" get pod "${1#*/}" -o jsonpath='{.spec.nodeName} {.status.podIP}')"
  # Peers and the operator only: the tests' port-forwards and the kubelet's probes are not forwarded.
  docker exec -i "$node" nft -f - <<END
add table ip partition
add chain ip partition cut { type filter hook forward priority -10; }
add rule ip partition cut ip saddr $ip drop
add rule ip partition cut ip daddr $ip drop
END
}

cmd_heal() {
  local node
  for node in $(kind get nodes --name "$NAME"); do
    docker exec "$node" nft 'add table ip partition; delete table ip partition'
  done
}

need_node() { grep -qxF -- "$1" <<<"$(kind get nodes --name "$NAME")" || die "no such node: $1"; }
# A stopped container may come back with another address, which kind does not survive.
cmd_node_stop() { need_node "$1" && docker pause "$1"; }
cmd_node_start() { need_node "$1" && docker unpause "$1"; }

case ${1:-} in
  check | up | exec | build-image | tag-image | partition | heal | node-stop | node-start) "cmd_${1//-/_}" "${@:2}" ;;
  *) die "usage: kind.sh check|up|exec|build-image|tag-image|partition|heal|node-stop|node-start; see cluster.sh help" ;;
esac
