# One node. Make its folder and give it the directory first: see docs/operating.md.
services:
  node:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: aot
    restart: unless-stopped
    ports:
      - "8443:8443"
    volumes:
      - node:/node
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Equal limits leave no swap, where keys could end up.
    mem_limit: 1g
    memswap_limit: 1g
    ulimits:
      nofile: 16384
      core: 0
    stop_grace_period: 60s

volumes:
  node:
