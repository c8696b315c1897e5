# The settings that all Aisleway containers share. Other Compose files extend these services; none is run as it is.
services:
  aisleway:
    build: {context: .., dockerfile: deploy/Dockerfile}
    user: ${SITES_OWNER:?run configure.sh first}
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  server:
    extends: {service: aisleway}
    healthcheck:
      # The certificate is not verified, since it names the store's address and not the container's loopback.
      test:
        - CMD
        - python
        - -c
        - >-
          import ssl, urllib.request as u;
          u.urlopen('${PAGE_SCHEME:-http}://127.0.0.1:8080/healthz', context=ssl._create_unverified_context())
      interval: 30s
      start_period: 3m
