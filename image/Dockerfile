# image/build runs this in a folder that holds the statically linked binary.
FROM scratch
COPY frappe /usr/local/bin/frappe
LABEL org.opencontainers.image.title="Frappe" org.opencontainers.image.licenses="Apache-2.0"
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/frappe"]
