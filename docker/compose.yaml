# Four hubs in a ring. Each link is an internal network with two hubs on it, so
# a hub discovers its two neighbours and cannot reach the hub opposite.
#
#   CGO_ENABLED=0 GOOS=linux go build -o docker/meshnode ./cmd/meshnode
#   cd docker
#   docker compose -p ring up -d --build
#   docker compose -p ring exec n0 meshnode status
#   docker compose -p ring exec -T n0 meshnode put --wait - < readings.csv
#   docker compose -p ring kill n0 n1
#   docker compose -p ring exec -T n2 meshnode collect
#   docker compose -p ring down --volumes
#
# For any other graph, use `meshnode testnet up`.

x-confined: &confined
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges"]

x-hub: &hub
  <<: *confined
  # A hub that starts before the key is written fails, and is started again.
  depends_on: [keygen]
  restart: on-failure
  tmpfs: [/tmp]
  # Docker's firewall may drop IPv4 multicast on an internal network, so hubs
  # also discover each other by their IPv6 link-local addresses.
  sysctls:
    net.ipv4.ip_forward: 0
    net.ipv6.conf.all.disable_ipv6: 0
    net.ipv6.conf.default.disable_ipv6: 0
  entrypoint:
    - /bin/meshnode
    - run
    - --data=/data/hub
    - --mesh-key=/key/mesh.key
    - --interface=eth*
    - --listen=/ip4/0.0.0.0/tcp/4801
    - --listen=/ip6/::/tcp/4801
    - --settle=5s

services:
  # On later starts this finds the key there, says so, and leaves it alone.
  keygen:
    <<: *confined
    command: [keygen, /key/mesh.key]
    network_mode: none
    volumes: ["key:/key"]
  n0:
    <<: *hub
    command: [--name=n0]
    networks: [n0-n1, n3-n0]
    volumes: ["key:/key:ro", "n0:/data"]
  n1:
    <<: *hub
    command: [--name=n1]
    networks: [n0-n1, n1-n2]
    volumes: ["key:/key:ro", "n1:/data"]
  n2:
    <<: *hub
    command: [--name=n2]
    networks: [n1-n2, n2-n3]
    volumes: ["key:/key:ro", "n2:/data"]
  n3:
    <<: *hub
    command: [--name=n3]
    networks: [n2-n3, n3-n0]
    volumes: ["key:/key:ro", "n3:/data"]

# From Docker 26 on, if the hubs find no neighbours, add `enable_ipv6: true` here.
x-link: &link
  internal: true

networks:
  n0-n1: *link
  n1-n2: *link
  n2-n3: *link
  n3-n0: *link

volumes:
  key:
  n0:
  n1:
  n2:
  n3:
