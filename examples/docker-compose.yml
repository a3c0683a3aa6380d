# The server behind Caddy, on Linux. Write .env first, as docs/guides/docker.md shows.
# Both use the host's network: behind a published port, Docker's userland proxy can hide a visitor's address.
services:
  server:
    build:
      context: ..
      dockerfile: examples/Dockerfile
    network_mode: host
    env_file: .env
    environment:
      BASE_URL: https://${DOMAIN:?set DOMAIN in .env}
      LISTEN_ADDR: 127.0.0.1:8080
      TRUSTED_PROXIES: loopback
    volumes:
      - data:/data
    read_only: true
    tmpfs: /tmp
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  caddy:
    image: caddy:2
    network_mode: host
    environment:
      DOMAIN: ${DOMAIN:?set DOMAIN in .env}
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    restart: unless-stopped

volumes:
  data:
  certificates:
