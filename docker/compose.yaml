# A server with the paper's example loaded:
#   POSTGRES_PASSWORD=... docker compose -f docker/compose.yaml up --detach --wait
#   docker compose -f docker/compose.yaml exec postgres psql -U postgres
name: upprov

services:
  postgres:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        PG: ${PG:-18}
    environment:
      - POSTGRES_PASSWORD
    ports:
      - 127.0.0.1:${PORT:-5432}:5432
    volumes:
      - ../docs/demo/example.sql:/docker-entrypoint-initdb.d/example.sql:ro
    healthcheck:
      # Over TCP, which the image opens only once the example is loaded.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 2s
      retries: 30
