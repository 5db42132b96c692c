# shellcheck shell=bash
# A throwaway cluster, reachable only through a socket in a private directory.

# PostgreSQL refuses to run as root.
as_server_account() {
    if ((EUID == 0)); then
        set -- setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@"
    fi
    (cd "$cluster" && "$@")
}

# Starts a cluster from the bin directory $1, and points psql and pgbench at it and at no other.
start_cluster() {
    cluster_bin=$1
    cluster=$(mktemp -d -t upprov-cluster.XXXXXX)
    on_exit stop_cluster
    if ((EUID == 0)); then chown nobody "$cluster"; fi
    unset "${!PG@}"
    export PGHOST=$cluster PGUSER=postgres PGDATABASE=postgres PSQLRC=/dev/null
    PATH=$cluster_bin:$PATH

    as_server_account "$cluster_bin/initdb" --no-sync --auth=trust --locale=C --encoding=UTF8 \
        --username=postgres data >/dev/null
    as_server_account "$cluster_bin/pg_ctl" start --silent --pgdata=data --log=log \
        --options="-k '$cluster' -c listen_addresses= -c fsync=off" || die "$(cat "$cluster/log")"
}

stop_cluster() {
    if [[ -e $cluster/data/postmaster.pid ]]; then
        as_server_account "$cluster_bin/pg_ctl" stop --silent --pgdata=data --mode=immediate
    fi
    rm -rf "$cluster"
}
