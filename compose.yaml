# Written by `snaptree deploy compose`. Put your own changes in compose.override.yaml.

x-container: &container
  image: ${NODE_IMAGE:-snaptree:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-server: &server
  <<: *container
  restart: unless-stopped
  depends_on: {secrets: {condition: service_completed_successfully}}
  # Keeps the name of an absent neighbour from being looked up outside Docker.
  dns: [127.0.0.1]

x-node: &node
  <<: *server
  command: [node, --config, /var/lib/snaptree/members.toml]
  healthcheck:
    test: [CMD, snaptree, status, --address, "127.0.0.1:7400", --ready]
    interval: 5s
    timeout: 5s
    start_period: 30s

# Links use mutual TLS, and Admin needs its token. Clients speak plaintext, on 127.0.0.1 only.
x-settings: &settings
  SNAPTREE_CLUSTER: "snaptree"
  SNAPTREE_CHILDREN: "*"
  SNAPTREE_STORAGE: "sync"
  SNAPTREE_DATA_DIR: "/var/lib/snaptree/data"
  SNAPTREE_MESSAGING__LISTEN: "0.0.0.0:7400"
  SNAPTREE_ADMIN__LISTEN: "0.0.0.0:7401"
  SNAPTREE_LINKS__LISTEN: "0.0.0.0:7402"
  SNAPTREE_METRICS__LISTEN: "0.0.0.0:7403"
  SNAPTREE_LINKS__TLS__CERT: "/var/lib/snaptree/secrets/node.pem"
  SNAPTREE_LINKS__TLS__KEY: "/var/lib/snaptree/secrets/node.key"
  SNAPTREE_LINKS__TLS__CA: "/var/lib/snaptree/secrets/ca.pem"
  SNAPTREE_ADMIN__TOKEN_FILE: "/var/lib/snaptree/secrets/admin.token"
  SNAPTREE_METRICS__ALLOW_INSECURE: "true"
  SNAPTREE_MESSAGING__ALLOW_INSECURE: "true"
  SNAPTREE_ADMIN__ALLOW_INSECURE: "true"
  SNAPTREE_MESSAGING__ALLOW_FROM: "10.213.0.0/16,127.0.0.0/8,192.168.65.0/24,10.0.2.0/24"
  SNAPTREE_ADMIN__ALLOW_FROM: "10.213.0.0/16,127.0.0.0/8,192.168.65.0/24,10.0.2.0/24"
  SNAPTREE_METRICS__ALLOW_FROM: "10.213.0.0/16,127.0.0.0/8,192.168.65.0/24,10.0.2.0/24"

services:
  # Runs first, and ends. It alone sees the authority's key, and more than one node's volume.
  secrets:
    <<: *container
    build:
      context: "."
      dockerfile: deploy/Dockerfile
      args: [BUILDER_IMAGE, RUNTIME_IMAGE, CARGO_PROFILE]
    command: [deploy, provision, "snaptree", "n0,n1,n2,n3,n4,n5,n6"]
    network_mode: none
    # A new volume belongs to root, who must hand it over.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    volumes:
      - secrets:/volumes/authority
      - dashboard:/volumes/dashboard
      - n0:/volumes/nodes/n0
      - n1:/volumes/nodes/n1
      - n2:/volumes/nodes/n2
      - n3:/volumes/nodes/n3
      - n4:/volumes/nodes/n4
      - n5:/volumes/nodes/n5
      - n6:/volumes/nodes/n6

  "n0":
    <<: *node
    container_name: snaptree-n0
    environment:
      <<: *settings
      SNAPTREE_NAME: "n0"
    ports:
      - "127.0.0.1:7400:7400" # messaging
      - "127.0.0.1:7401:7401" # admin
      - "127.0.0.1:7403:7403" # metrics
    networks: [edge-n0, link-n1, link-n2]
    volumes: ["n0:/var/lib/snaptree"]

  "n1":
    <<: *node
    container_name: snaptree-n1
    environment:
      <<: *settings
      SNAPTREE_NAME: "n1"
      SNAPTREE_PARENT__NAME: "n0"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n0:7402"
    ports:
      - "127.0.0.1:7410:7400" # messaging
      - "127.0.0.1:7411:7401" # admin
      - "127.0.0.1:7413:7403" # metrics
    networks: [edge-n1, link-n1, link-n3, link-n4]
    volumes: ["n1:/var/lib/snaptree"]

  "n2":
    <<: *node
    container_name: snaptree-n2
    environment:
      <<: *settings
      SNAPTREE_NAME: "n2"
      SNAPTREE_PARENT__NAME: "n0"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n0:7402"
    ports:
      - "127.0.0.1:7420:7400" # messaging
      - "127.0.0.1:7421:7401" # admin
      - "127.0.0.1:7423:7403" # metrics
    networks: [edge-n2, link-n2, link-n5, link-n6]
    volumes: ["n2:/var/lib/snaptree"]

  "n3":
    <<: *node
    container_name: snaptree-n3
    environment:
      <<: *settings
      SNAPTREE_NAME: "n3"
      SNAPTREE_PARENT__NAME: "n1"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n1:7402"
    ports:
      - "127.0.0.1:7430:7400" # messaging
      - "127.0.0.1:7431:7401" # admin
      - "127.0.0.1:7433:7403" # metrics
    networks: [edge-n3, link-n3]
    volumes: ["n3:/var/lib/snaptree"]

  "n4":
    <<: *node
    container_name: snaptree-n4
    environment:
      <<: *settings
      SNAPTREE_NAME: "n4"
      SNAPTREE_PARENT__NAME: "n1"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n1:7402"
    ports:
      - "127.0.0.1:7440:7400" # messaging
      - "127.0.0.1:7441:7401" # admin
      - "127.0.0.1:7443:7403" # metrics
    networks: [edge-n4, link-n4]
    volumes: ["n4:/var/lib/snaptree"]

  "n5":
    <<: *node
    container_name: snaptree-n5
    environment:
      <<: *settings
      SNAPTREE_NAME: "n5"
      SNAPTREE_PARENT__NAME: "n2"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n2:7402"
    ports:
      - "127.0.0.1:7450:7400" # messaging
      - "127.0.0.1:7451:7401" # admin
      - "127.0.0.1:7453:7403" # metrics
    networks: [edge-n5, link-n5]
    volumes: ["n5:/var/lib/snaptree"]

  "n6":
    <<: *node
    container_name: snaptree-n6
    environment:
      <<: *settings
      SNAPTREE_NAME: "n6"
      SNAPTREE_PARENT__NAME: "n2"
      SNAPTREE_PARENT__ADDRESS: "snaptree-n2:7402"
    ports:
      - "127.0.0.1:7460:7400" # messaging
      - "127.0.0.1:7461:7401" # admin
      - "127.0.0.1:7463:7403" # metrics
    networks: [edge-n6, link-n6]
    volumes: ["n6:/var/lib/snaptree"]

  # Also the place for commands: docker compose exec dashboard snaptree status
  dashboard:
    <<: *server
    command: [dashboard, --listen, "0.0.0.0:7300", --allow-insecure, --allow-from, "10.213.0.0/16,127.0.0.0/8,192.168.65.0/24,10.0.2.0/24"]
    environment:
      SNAPTREE_CLIENT_DIR: /var/lib/snaptree
    ports: ["127.0.0.1:7300:7300"]
    networks: [edge-n0, edge-n1, edge-n2, edge-n3, edge-n4, edge-n5, edge-n6]
    volumes: ["dashboard:/var/lib/snaptree:ro"]

volumes:
  secrets:
  dashboard:
  "n0":
  "n1":
  "n2":
  "n3":
  "n4":
  "n5":
  "n6":

# edge-N joins N to the host, the dashboard and nodes that were added under it later;
# link-N joins N to its parent, and spare-K the ends of a spare link.
networks:
  edge-n0: {ipam: {config: [{subnet: 10.213.0.0/28}]}}
  edge-n1: {ipam: {config: [{subnet: 10.213.0.16/28}]}}
  edge-n2: {ipam: {config: [{subnet: 10.213.0.32/28}]}}
  edge-n3: {ipam: {config: [{subnet: 10.213.0.48/28}]}}
  edge-n4: {ipam: {config: [{subnet: 10.213.0.64/28}]}}
  edge-n5: {ipam: {config: [{subnet: 10.213.0.80/28}]}}
  edge-n6: {ipam: {config: [{subnet: 10.213.0.96/28}]}}
  link-n1: {internal: true, ipam: {config: [{subnet: 10.213.0.112/28}]}}
  link-n2: {internal: true, ipam: {config: [{subnet: 10.213.0.128/28}]}}
  link-n3: {internal: true, ipam: {config: [{subnet: 10.213.0.144/28}]}}
  link-n4: {internal: true, ipam: {config: [{subnet: 10.213.0.160/28}]}}
  link-n5: {internal: true, ipam: {config: [{subnet: 10.213.0.176/28}]}}
  link-n6: {internal: true, ipam: {config: [{subnet: 10.213.0.192/28}]}}

# The next `snaptree deploy compose` reads this, so as to replace no node needlessly.
# layout: {"nodes":["n0","n1","n2","n3","n4","n5","n6"],"founders":7,"links":[[0,1],[0,2],[1,3],[1,4],[2,5],[2,6]]}
