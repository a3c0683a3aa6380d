CARGO ?= cargo
LAB := $(CURDIR)/examples/lab
# Cargo builds as the user; only the finished programs go through the wrapper.
IN_LAB := --config 'target."cfg(unix)".runner = ["$(LAB)/with-namespaces"]'
LINTERS := target/linters
OUTSIDE := target/interop
PEERS := target/peers
HOSTS := target/hosts
# The commit from whose packages `make hosts` upgrades.
RELEASED := dd76d6d
# Only the command line sets this, since some shells have an ARCH of their own.
ARCH :=
CROSS = $(if $(ARCH),$(filter-out $(shell dpkg --print-architecture),$(ARCH)))
WITH_TARGET := examples/packaging/arm/with-target
FOR_ARCH = $(if $(CROSS),$(WITH_TARGET) $(CROSS))
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo)
JOURNEYS := examples/lab/browser
NODE_PACKAGES := $(JOURNEYS)/node_modules/.package-lock.json
SHELL_SCRIPTS = $(shell git grep -lE '^.!/(usr/)?bin/(env )?(ba)?sh' -- ':!*.md' ':!*.rs')
PYTHON_FILES = $(shell git ls-files '*.py')

.PHONY: build dist dist-test hosts hosts-arm demo test faults fuzz interop bench lint screenshots

build:
	@"$(LAB)/install-packages" build
	$(CARGO) build --locked --release --bin tyler-server --bin tyler-agent

# PROGRAMS=folder packs the programs in that folder and builds nothing.
# ARCH=arm64 or ARCH=armhf builds into a folder of that name, so that dist/*.deb stays one machine's set.
dist:
	@"$(LAB)/install-packages" dist $(filter arm64 armhf,$(CROSS))
	$(if $(PROGRAMS),,$(FOR_ARCH) $(CARGO) build --locked --release --workspace --bin tyler-server --bin tyler-agent)
	CARGO="$(CARGO)" $(FOR_ARCH) sh -c 'examples/packaging/build \
		"$${PROGRAMS:-$${CARGO_TARGET_DIR:-target}/$${CARGO_BUILD_TARGET:-}/release}" dist/$(CROSS)'
	$(if $(CROSS),examples/packaging/checksums dist)

# CLEAN_ROOT=folder copies that debootstrap root in place of making one.
dist-test: dist
	@"$(LAB)/install-packages" dist-test
	$(AS_ROOT) examples/packaging/test/run dist $(CLEAN_ROOT)

# KERNELS="6.1 6.12" and PARTS="guide upgrade ssh boot gate firewalls docker" pick what runs.
# PACKAGES=folder and OLD_PACKAGES=folder each take the place of a build.
hosts:
	@"$(LAB)/install-packages" hosts
	@mkdir -p $(HOSTS)
	$(if $(OLD_PACKAGES),,CARGO="$(CARGO)" examples/packaging/hosts/build-packages $(HOSTS) $(HOSTS)/$(RELEASED) $(RELEASED))
	$(if $(PACKAGES),,CARGO="$(CARGO)" examples/packaging/hosts/build-packages $(HOSTS) $(HOSTS)/new)
	$(AS_ROOT) env KERNELS="$(KERNELS)" PARTS="$(PARTS)" examples/packaging/hosts/run $(HOSTS) \
		"$(or $(PACKAGES),$(HOSTS)/new)" "$(or $(OLD_PACKAGES),$(HOSTS)/$(RELEASED))"
	$(if $(KERNELS)$(PARTS),,$(MAKE) hosts-arm)

# `make hosts` ends with this unless KERNELS or PARTS is given. ARCH picks one of the two guests.
# ARM_PACKAGES=dist takes the place of a build.
hosts-arm:
	@"$(LAB)/install-packages" hosts-arm
	set -e; for arch in $(or $(ARCH),arm64 armhf); do \
		$(if $(ARM_PACKAGES),,CARGO="$(CARGO)" $(WITH_TARGET) $$arch \
			examples/packaging/hosts/build-packages $(HOSTS)/arm $(HOSTS)/arm/$$arch;) \
		$(AS_ROOT) examples/packaging/arm/run $(HOSTS)/arm $$arch "$(or $(ARM_PACKAGES),$(HOSTS)/arm)/$$arch"; \
	done

demo:
	@"$(LAB)/install-packages" demo
	$(CARGO) build --locked --workspace --bins
	@"$(LAB)/with-namespaces" "$${CARGO_TARGET_DIR:-target}/debug/tyler-demo" $(if $(filter-out 0,$(AUTO)),--auto)

test: $(NODE_PACKAGES)
	@"$(LAB)/install-packages" test
	$(CARGO) build --locked --workspace --bins
	$(CARGO) test --locked --workspace --no-fail-fast $(IN_LAB)

interop: $(OUTSIDE)/installed
	@"$(LAB)/install-packages" test
	$(CARGO) build --locked --workspace --bins
	$(CARGO) test --locked --workspace --test interop $(IN_LAB)
	SQLD="$(CURDIR)/$(OUTSIDE)/bin/sqld" $(CARGO) test --locked --workspace --lib store::

$(OUTSIDE)/installed: examples/lab/interop/requirements.txt examples/lab/interop/install-sqld
	@"$(LAB)/install-packages" lint
	/usr/bin/python3 -m venv $(OUTSIDE)
	$(OUTSIDE)/bin/pip install --quiet --requirement $<
	examples/lab/interop/install-sqld
	touch $@

# ONLY=name,name picks measures.
bench: $(PEERS)/bin/letmein
	@"$(LAB)/install-packages" bench
	$(CARGO) build --locked --release --workspace --bin tyler-server --bin tyler-agent --bin tyler-bench
	@"$(LAB)/with-namespaces" "$${CARGO_TARGET_DIR:-target}/release/tyler-bench" $(ONLY)

$(PEERS)/bin/letmein:
	@"$(LAB)/install-packages" build
	$(CARGO) install --root $(PEERS) --target-dir $(PEERS)/build --version '^12' letmein letmeinfwd letmeind

# ROUNDS seeded histories of faults, where `make test` runs a few.
faults:
	@"$(LAB)/install-packages" test
	$(CARGO) build --locked --workspace --bins
	$(CARGO) test --locked --workspace --test system faults:: --config \
		'target."cfg(unix)".runner = ["$(LAB)/with-namespaces", "env", "FAULT_ROUNDS=$(or $(ROUNDS),20)"]'

fuzz:
	@"$(LAB)/install-packages" build
	examples/fuzz/run $(SECONDS)

lint: $(LINTERS)/bin/ruff $(NODE_PACKAGES)
	@"$(LAB)/install-packages" lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked --workspace --test interop -- -D warnings
	$(CARGO) check --locked --workspace
	shellcheck $(SHELL_SCRIPTS)
	examples/packaging/check-units
	$(LINTERS)/bin/ruff check --no-cache --line-length 120 $(PYTHON_FILES)
	$(LINTERS)/bin/ruff format --no-cache --line-length 120 --check $(PYTHON_FILES)
	$(LINTERS)/bin/mypy --strict --cache-dir $(LINTERS)/cache $(PYTHON_FILES)
	$(JOURNEYS)/node_modules/.bin/tsc --project $(JOURNEYS)

# Photographs every page, and renews the two pictures in README.md.
screenshots: $(NODE_PACKAGES)
	@"$(LAB)/install-packages" test
	$(CARGO) build --locked --workspace --bins
	mkdir -p target/screenshots
	$(CARGO) test --locked --workspace --test system browser:: --config \
		'target."cfg(unix)".runner = ["$(LAB)/with-namespaces", "env", "SCREENSHOTS=$(CURDIR)/target/screenshots"]'
	cp target/screenshots/authorized-360-dark.png docs/images/member.png
	cp target/screenshots/admin-overview-1280-light.png docs/images/admin.png

$(NODE_PACKAGES): $(JOURNEYS)/package-lock.json
	@"$(LAB)/install-packages" test
	cd $(JOURNEYS) && npm ci --ignore-scripts --no-audit --no-fund

# Debian 12 has no ruff. The environment sees system packages so that mypy finds aiosmtpd.
$(LINTERS)/bin/ruff:
	@"$(LAB)/install-packages" lint
	/usr/bin/python3 -m venv --system-site-packages $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --ignore-installed 'mypy==1.18.*' 'ruff==0.14.*'
