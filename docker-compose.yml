# Written by `relayfl compose --nodes 6`. See docs/testbed.md.
services:
  setup:
    image: relayfl:local
    init: true
    command: [sh, -c, relayfl keys /keys --nodes 6 && chown -R relayfl /keys && mkdir -p outputs/testbed
        && chown --reference=Dockerfile outputs outputs/testbed && chmod 777 outputs/testbed]
    build:
      context: .
      args: {BASE_IMAGE: '${BASE_IMAGE:-python:3.11-slim-bookworm}', WHEELS: '${WHEELS:-}'}
    user: root
    network_mode: none
    volumes: ['./Dockerfile:/work/Dockerfile:ro', './outputs:/work/outputs', 'superlink:/keys/superlink',
      'job:/keys/job', 'sn-0:/keys/sn-0', 'sn-1:/keys/sn-1', 'sn-2:/keys/sn-2', 'sn-3:/keys/sn-3', 'sn-4:/keys/sn-4',
      'sn-5:/keys/sn-5']
  superlink:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [sh, -c, 'umask 0; exec relayfl superlink --keys /keys --listen 0.0.0.0:8000 --ready /tmp/ready']
    volumes: ['superlink:/keys:ro', '.:/work:ro', './outputs/testbed:/work/outputs/testbed']
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, bash, -c, test -f /tmp/ready && exec 3<>/dev/tcp/127.0.0.1/8000]
      interval: 5s
      timeout: 5s
      retries: 60
  sn-0:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-0]
    volumes: ['sn-0:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  sn-1:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-1]
    volumes: ['sn-1:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  sn-2:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-2]
    volumes: ['sn-2:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  sn-3:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-3]
    volumes: ['sn-3:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  sn-4:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-4]
    volumes: ['sn-4:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  sn-5:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [relayfl, node, --keys, /keys, --state, /keys/memory, --superlink, 'superlink:8000', --listen,
      '0.0.0.0:9100', --host, sn-5]
    volumes: ['sn-5:/keys', '.:/work:ro']
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, exec 3<>/dev/tcp/127.0.0.1/9100]
      interval: 5s
      timeout: 5s
      retries: 60
    restart: on-failure
  job:
    image: relayfl:local
    pull_policy: never
    init: true
    command: [sh, -c, 'umask 0; set -f; relayfl testbed --superlink superlink:8000 --keys /keys network.nodes=6
        $$RELAYFL_OVERRIDES && echo ''The job has finished. Stop the testbed with Ctrl-C or docker compose
        down.''']
    environment: {RELAYFL_OVERRIDES: '${RELAYFL_OVERRIDES:-}'}
    volumes: ['job:/keys:ro', '.:/work:ro', './outputs/testbed:/work/outputs/testbed']
    depends_on:
      superlink: {condition: service_healthy}
      sn-0: {condition: service_started}
      sn-1: {condition: service_started}
      sn-2: {condition: service_started}
      sn-3: {condition: service_started}
      sn-4: {condition: service_started}
      sn-5: {condition: service_started}
volumes:
  superlink: {}
  job: {}
  sn-0: {}
  sn-1: {}
  sn-2: {}
  sn-3: {}
  sn-4: {}
  sn-5: {}
