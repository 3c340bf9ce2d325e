# One image for the driver, the scheduler and the workers, so that all run the same versions.
# Build it in the repository's root:  docker build -f deploy/Dockerfile -t mcdist .
FROM python:3.12-slim

WORKDIR /src
COPY pyproject.toml README.md ./
COPY mcdist mcdist
COPY jobs jobs
# Add the libraries that your model imports to this line.
RUN pip install --no-cache-dir ".[fast,s3]"

# Whoever reaches a scheduler can run code on its workers, so nothing runs as root.
RUN useradd --uid 1000 --create-home mcdist && install -d -o mcdist /data
USER 1000
WORKDIR /data
CMD ["mcdist", "--help"]
