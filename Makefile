# make run [SCENARIO=configs/sdc.toml] [ON=bochs]   build, and boot a scenario in an emulator
# make test [ONLY=linux]                            linters, host tests and boot tests
# make soak-qemu-10                                 one part of the soak: see docs/contributing.md
# make soak, make bench, make package               long tests, measurements, a tarball and a .deb
# Each installs the Debian packages that it needs. `make setup` installs all of them.

SCENARIO ?= configs/partition.toml
ACRN_SAMPLES ?= $(wildcard ../shared/acrn-samples)

BUILD_PACKAGES := gcc libc6-dev lld
RUN_PACKAGES := bochs bochsbios bochs-term vgabios qemu-system-x86 ovmf \
	grub-common grub-efi-amd64-bin grub-pc-bin mtools xorriso \
	bc bison flex libelf-dev lz4 xz-utils
TEST_PACKAGES := acpica-tools chromium gdb g++ procps shellcheck $(if $(shell command -v npm),,npm)

# Without a working cargo, scripts/install-rust may bring Debian's, which rustup's would hide.
ifeq ($(shell cargo --version 2>/dev/null),)
export PATH := /usr/bin:$(PATH):$(HOME)/.cargo/bin
endif

TOOL := target/release/bulkhead
MACHINE_SOAKS := $(addprefix soak-,qemu-10 bochs-3 bochs-svm kvm-svm kvm-vmx)
BOOT_TESTS := bulkhead-boot-tests bulkhead-bench
SHELL_SCRIPTS := .ci/run fuzz/run packaging/build $(wildcard scripts/* tools/bulkhead/assets/busybox/*)
PROTOCOLS := --locked --manifest-path tests/protocols/Cargo.toml --target-dir target/protocols
export BULKHEAD_GUESTS := $(CURDIR)/target/bare-metal/x86_64-hv/quick

.PHONY: build run setup lint test host-tests protocol-tests boot-tests soak bench package
.PHONY: soak-long soak-fuzz $(MACHINE_SOAKS)
.PHONY: build-setup run-setup guests builtins
.NOTPARALLEL:

# The tool is static, so that `bulkhead inspect` runs on any board's Linux.
build: guests
	cargo rustc --locked --release --package bulkhead --bin bulkhead -- \
		-C target-feature=+crt-static -C strip=symbols

run: run-setup build
	$(TOOL) run $(SCENARIO) $(if $(ON),--on $(ON))

test: lint host-tests protocol-tests boot-tests

lint: setup
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo fmt --manifest-path tests/protocols/Cargo.toml --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	scripts/bare-metal-cargo clippy --locked --features bare-metal --package bulkhead-hv -- -D warnings
	scripts/bare-metal-cargo clippy --locked --features bare-metal --package bulkhead-guests -- -D warnings
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target -- -D warnings
	cargo clippy $(PROTOCOLS) --package bulkhead-schedules --all-targets -- -D warnings
	cargo clippy $(PROTOCOLS) --package bulkhead-orderings --all-targets -- -D warnings
	shellcheck $(SHELL_SCRIPTS)
	cd tools/config/web && npm ci --silent --no-audit --no-fund && npm run --silent lint

host-tests: setup
	cargo nextest run --locked --workspace $(addprefix --exclude ,$(BOOT_TESTS)) \
		$(if $(ONLY),--no-tests=pass $(ONLY))
	cargo test --locked --doc --package bulkhead-hal
	$(if $(ACRN_SAMPLES),ACRN_SAMPLES="$(abspath $(ACRN_SAMPLES))" cargo nextest run --locked --workspace \
		$(addprefix --exclude ,$(BOOT_TESTS)) --run-ignored only acrns_samples)

# Two at a time, because each test keeps the memory of every hypervisor that it has booted.
protocol-tests: setup
	for package in bulkhead-schedules bulkhead-orderings; do \
		cargo nextest run $(PROTOCOLS) --test-threads 2 --package $$package \
			$(if $(ONLY),--no-tests=pass $(ONLY)) || exit; \
	done

boot-tests: setup package builtins
	cargo nextest run --locked --test-threads 2 $(addprefix --package ,$(BOOT_TESTS)) $(ONLY)

soak: soak-long $(MACHINE_SOAKS) soak-fuzz

soak-long: setup builtins
	cargo nextest run --locked --test-threads 2 --workspace --run-ignored only \
		--filterset 'test(soak_) - test(/kvm_(svm|vmx)/)'

# Each machine's profile in .config/nextest.toml says which tests it gets.
$(MACHINE_SOAKS): soak-%: setup package builtins
	BULKHEAD_MACHINE=$* cargo nextest run --locked --test-threads 2 --package bulkhead-boot-tests \
		--profile $* --run-ignored all $(ONLY)

soak-fuzz: setup
	cargo fuzz --version || cargo install --locked cargo-fuzz
	fuzz/run

bench: run-setup build
	cargo run --locked --quiet --package bulkhead-bench -- $(ONLY)

package: build
	packaging/build

# Some scenarios in configs boot these too, through the link configs/guests.
guests: build-setup
	scripts/bare-metal-cargo build --locked --profile quick --features bare-metal \
		--package bulkhead-guests

# Made before the tests start, so that none spends its time limit waiting for them.
builtins: run-setup build
	for name in debian lean busybox; do $(TOOL) builtin $$name -o target/builtin-$$name || exit; done

build-setup:
	@scripts/install-packages $(BUILD_PACKAGES)
	@scripts/install-rust

run-setup: build-setup
	@scripts/install-packages $(RUN_PACKAGES)

setup: run-setup
	@scripts/install-packages $(TEST_PACKAGES)
	@cargo nextest --version >/dev/null 2>&1 || cargo install --locked cargo-nextest
	@cargo run --locked --quiet --package bulkhead-boot-tests --bin fetch-machines
