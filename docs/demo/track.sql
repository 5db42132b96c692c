SELECT prov_track('pgbench_accounts'), prov_track('pgbench_tellers'),
       prov_track('pgbench_branches'), prov_track('pgbench_history') \g /dev/null
