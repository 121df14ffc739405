# From the top of the repository: docker build -f examples/locks/Dockerfile -t localhost/locks:0.4.0 .
FROM golang:1.26 AS build
COPY sidecar/sdk/go /src/sidecar/sdk/go
COPY examples/locks /src/examples/locks
RUN CGO_ENABLED=0 go build -C /src/examples/locks -trimpath -o /locks .

FROM scratch
COPY --from=build /locks /locks
USER 65532:65532
ENTRYPOINT ["/locks", "-host="]
