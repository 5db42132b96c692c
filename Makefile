# Each target is a script in scripts/, and passes its variables on through the environment:
#   PG         major version of PostgreSQL: 15 (the default), 16, 17 or 18
#   PG_CONFIG  a particular server's pg_config; overrides PG
#   DESTDIR    a prefix for install and uninstall
#   TEST       for test: files or folders of tests/suite, such as TEST=crash
#   QUICK      for bench: QUICK=1 only checks that the benchmarks work

SCRIPTS := build demo test install uninstall package bench lint

.PHONY: $(SCRIPTS) clean
.NOTPARALLEL:

$(SCRIPTS):
	@scripts/$@

clean:
	cargo clean
