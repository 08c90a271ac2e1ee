# docker build --tag weft:0.1.0 .
#
# BASE needs Node 20.15 or later with npm, sh and glibc. For an npm mirror, add --secret id=npmrc,src=FILE.
ARG BASE=node:24-bookworm-slim

FROM ${BASE} AS build
WORKDIR /source
COPY . .
ENV NPM_CONFIG_USERCONFIG=/run/secrets/npmrc
RUN --mount=type=secret,id=npmrc \
    npm ci --ignore-scripts --no-audit --no-fund \
 && npm run generate --workspace proto \
 && npm run bundle \
 && npm ci --ignore-scripts --no-audit --no-fund --omit=dev --workspaces=false
# The modes are set here because a checkout's depend on somebody's umask.
RUN mkdir -p /image/opt/weft/bin /image/data \
 && cp -R LICENSE dist node_modules /image/opt/weft \
 && ln -s ../dist/weft.cjs /image/opt/weft/bin/weft \
 && chmod -R a+rX /image \
 && chmod a+x /image/opt/weft/dist/weft.cjs

FROM ${BASE}
LABEL org.opencontainers.image.title="Weft" \
      org.opencontainers.image.description="A distributed pNFS cluster that stock Linux clients mount" \
      org.opencontainers.image.licenses="Apache-2.0"
# For --keytab. A BASE without apt must bring libgssapi_krb5.so.2 itself.
RUN if command -v apt-get > /dev/null; then \
      apt-get update \
   && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends libgssapi-krb5-2 \
   && rm -rf /var/lib/apt/lists/*; \
    fi
COPY --from=build /image/opt/weft /opt/weft
COPY --from=build --chown=65532:65532 /image/data /var/lib/weft
ENV PATH=/opt/weft/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/weft
ENTRYPOINT ["weft"]
CMD ["--help"]
