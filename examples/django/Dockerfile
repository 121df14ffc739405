# From the top of the repository: docker build -t localhost/django:0.4.0 examples/django
# Nothing of Frappe is in this image.
FROM python:3.13-slim
WORKDIR /app
COPY requirements.txt deployed.py migrate.py start ./
RUN python -m pip install --no-cache-dir --requirement requirements.txt
RUN python -m django startproject mysite .
ENV DJANGO_SETTINGS_MODULE=deployed
USER 65532:65532
CMD ["./start", "0.0.0.0:8000"]
