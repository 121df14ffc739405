# From the top of the repository:
#   docker build -f examples/scheduler/Dockerfile -t localhost/scheduler:0.4.0 .
FROM node:22-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
COPY sidecar/sdk/typescript/*.json sidecar/sdk/typescript/
COPY sidecar/sdk/typescript/src sidecar/sdk/typescript/src
COPY examples/scheduler/*.json examples/scheduler/
COPY examples/scheduler/src examples/scheduler/src
RUN npm ci --ignore-scripts && npx tsc --build examples/scheduler && npm prune --omit=dev --ignore-scripts

FROM node:22-slim
COPY --from=build /app /app
# An empty host means all of the pod's addresses.
ENV HOST=""
USER 65532:65532
ENTRYPOINT ["node", "/app/examples/scheduler/dist/src/main.js"]
