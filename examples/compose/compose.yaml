# NATS, Redis and two nodes. This file is not run in CI.
#   docker compose up --build
#   docker compose exec node-a ganglion token --user alice --uses sessions
x-node: &node
  build: { context: ../.., dockerfile: examples/compose/Dockerfile }
  init: true
  restart: unless-stopped
  stop_grace_period: 40s # A node drains for up to 30 s.
  depends_on: [nats, redis]
  environment:
    - GANGLION_NATS_URL=nats://nats:4222
    - GANGLION_REDIS_URL=redis://redis:6379
    - OPENAI_API_KEY
    - ANTHROPIC_API_KEY

services:
  nats:
    image: nats:2.10
  redis:
    image: redis:7
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes: ["redis:/data"]
  node-a:
    <<: *node
    ports: ["127.0.0.1:7070:7070"]
  node-b:
    <<: *node
    ports: ["127.0.0.1:7071:7070"]

volumes:
  redis:
