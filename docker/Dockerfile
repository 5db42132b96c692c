# From the top of the checkout: docker build -f docker/Dockerfile --build-arg PG=18 -t upprov .
ARG PG=18

FROM rust:1.95-slim-bookworm AS rust

FROM postgres:${PG}-bookworm AS build
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo PATH=/usr/local/cargo/bin:$PATH
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
# The postgres image has no certificates, and cargo needs them to fetch crates.
COPY --from=rust /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY . /upprov
RUN PG="$PG_MAJOR" DESTDIR=/installed /upprov/scripts/install

FROM postgres:${PG}-bookworm
COPY --from=build /installed/usr/ /usr/
