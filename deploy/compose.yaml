# The daemon beside a Mosquitto. docs/daemon.md says how to make the three secrets.
services:
  probbbc:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    # Raise it for many long runs at once.
    mem_limit: 4g
    depends_on: [mosquitto]
    ports: ["127.0.0.1:7323:7323"]
    volumes:
      - data:/var/lib/probbbc
      - ./compose.toml:/etc/probbbc/probbbc.toml:ro
    secrets: [token, lab.pem, lab.key]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # For a board on this host:
    # devices: ["/dev/probbbc/board-1:/dev/ttyUSB0"]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

volumes:
  data:

secrets:
  token:
    file: secrets/token
  lab.pem:
    file: secrets/lab.pem
  lab.key:
    file: secrets/lab.key
