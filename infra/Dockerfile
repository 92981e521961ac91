# One image for the job, the scheduler and the workers, since all three must run the same version.
#
#   docker build --file infra/Dockerfile --tag coremark:0.3.0 .

FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/coremark UV_COMPILE_BYTECODE=1 UV_PYTHON_DOWNLOADS=never
WORKDIR /source
# Add "--extra heic" for HEIC. Its wheel is under the GPL.
ARG EXTRAS="--extra dashboard --extra sftp"
COPY pyproject.toml uv.lock README.md LICENSE ./
RUN uv sync --locked --no-default-groups --no-install-project $EXTRAS
COPY coremark_core coremark_core
COPY pipelines pipelines
COPY jobs jobs
RUN uv sync --locked --no-default-groups --no-editable $EXTRAS

FROM python:3.11-slim
# These stand in for the fonts that a PDF names and does not embed.
RUN apt-get update && apt-get install --yes --no-install-recommends fonts-liberation2 fonts-crosextra-carlito \
    fonts-crosextra-caladea fonts-dejavu-core fonts-noto-core fonts-noto-cjk fontconfig && rm -rf /var/lib/apt/lists/*
# `embed --convert` needs these. Build with --build-arg OFFICE= to leave them out.
ARG OFFICE="libreoffice-writer libreoffice-calc libreoffice-impress libreoffice-draw"
RUN apt-get update && apt-get install --yes --no-install-recommends $OFFICE && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --create-home coremark && install -d -o coremark /data
COPY --from=build /opt/coremark /opt/coremark
# The installed package is read-only, so the compiled kernels are kept elsewhere.
ENV PATH=/opt/coremark/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
# No process imports from the current folder, which holds the documents.
ENV PYTHONSAFEPATH=1
# A shard holds nothing that Dask could spill, so a worker that paused for memory would never go on.
ENV DASK_DISTRIBUTED__WORKER__MEMORY__TARGET=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__SPILL=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
# Dask's default returns freed memory to the system at once, and each page then faults it in again.
ENV MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432
USER 10001
WORKDIR /data
CMD ["coremark", "--help"]
