# The worker's image:           docker build --tag streamfilter .
# With `replay`, for a feed:    docker build --tag streamfilter-feed --build-arg EXTRAS=replay .

FROM python:3.11-slim-bookworm AS base
# Numba, NumPy and OpenBLAS would each choose instructions for the processor at hand, and workers on different
# machines would differ in late digits. So the image holds all three to those of any x86-64 with AVX2.
# On ARM, build with CPU=generic and BLAS=ARMV8.
ARG CPU=x86-64-v3
ARG BLAS=Haswell
ENV PATH=/opt/streamfilter/bin:$PATH \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR" \
    OPENBLAS_CORETYPE=$BLAS \
    OPENBLAS_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/opt/kernels

FROM base AS build
ARG EXTRAS=""
COPY pyproject.toml README.md /source/
COPY streamfilter /source/streamfilter
COPY replay /source/replay
COPY deploy/compile_kernels.py deploy/constraints.txt /source/
RUN python -m venv /opt/streamfilter \
    && pip install --no-cache-dir --constraint /source/constraints.txt "/source${EXTRAS:+[$EXTRAS]}" \
    && python -m compileall -q /opt/streamfilter/lib \
    && python -P /source/compile_kernels.py

FROM base
COPY --from=build /opt/streamfilter /opt/streamfilter
COPY --from=build --chown=10001:0 /opt/kernels /opt/kernels
USER 10001:0
ENV STREAMFILTER_METRICS_HOST=0.0.0.0 \
    STREAMFILTER_METRICS_PORT=9464
EXPOSE 9464
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/healthz', timeout=10)"]
ENTRYPOINT ["streamfilter"]
CMD ["run"]
