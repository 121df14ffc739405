# From the top of the repository: docker build -f examples/ledger/Dockerfile -t localhost/ledger:0.4.0 .
FROM python:3.13-slim
COPY sidecar/sdk/python /sdk
RUN python -m pip install --no-cache-dir /sdk aiohttp
COPY examples/ledger/ledger.py examples/ledger/server.py /app/
USER 65532:65532
ENTRYPOINT ["python", "/app/server.py", "--host", ""]
