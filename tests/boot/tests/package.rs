//! What `make package` builds, installed and used far from the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use bulkhead_boot_tests::{
    Board, Overlay, Run, code_blocks, guest, output_of, repository, scratch,
};
use bulkhead_browser::Browser;

const PAGE: &str = "getting-started.md";
const VERSION: &str = env!("CARGO_PKG_VERSION");

fn packages() -> PathBuf {
    let directory = repository().join("target/package");
    assert!(directory.exists(), "run `make package`");
    directory
}

/// A command that cannot lean on the checkout's hypervisor, device model or guests.
fn on_its_own(program: impl AsRef<Path>, directory: &Path) -> Command {
    let mut command = Command::new(program.as_ref());
    command.env_remove("BULKHEAD_HYPERVISOR").env_remove("BULKHEAD_GUESTS");
    command.env_remove("BULKHEAD_DM").current_dir(directory);
    command
}

#[test]
fn the_getting_started_page_works_word_for_word() {
    let [install, self_test, inspect, configure, image, write] =
        code_blocks(PAGE, "sh").try_into().unwrap();
    let [passed, verdict, last_lines] = code_blocks(PAGE, "text").try_into().unwrap();
    let board = Board(
        "-machine q35 -cpu max,vendor=AuthenticAMD,-la57 -smp 2 -m 1G -vga std -device qemu-xhci",
    );

    let home = tempfile::tempdir().unwrap();
    let caches = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let caches = caches.unwrap_or(std::env::home_dir().unwrap().join(".cache"));
    let shell = |commands: &str, directory: &Path| {
        let mut shell = on_its_own("bash", directory);
        shell.env("HOME", home.path()).env("XDG_CACHE_HOME", &caches);
        shell.args(["-ec", commands]);
        shell
    };
    let path = output_of(&mut shell(&(install + "printf %s \"$PATH\""), &packages()));
    let folder = home.path().join("plant");
    fs::create_dir(&folder).unwrap();

    let boot_from_stick = |commands: &str, machine: &[&str]| {
        output_of(shell(&commands.replace("/dev/sdX", "stick"), &folder).env("PATH", &path));
        let mut power_on = board.command();
        power_on.args(machine).args(["-drive", "if=none,id=stick,format=raw,file=stick"]);
        power_on.args(["-device", "usb-storage,drive=stick"]);
        Run::spawn(power_on.current_dir(&folder), scratch()).output_until("end of run, status")
    };
    // Its guests restore FPU state all the time, on which QEMU's threads race.
    let console = boot_from_stick(&self_test, &["-accel", "tcg,thread=single"]);
    assert!(console.contains(passed.trim_end()), "{console}");

    let overlay =
        Overlay::running(&format!("{inspect}echo '<file>'; cat board.toml; echo '<file>'"));
    overlay.copy(home.path().join(".local/bin/bulkhead"), "bulkhead");
    let console = board.run_linux("lean", "quiet", &overlay);
    let [said, file, _] = console.split("<file>").collect::<Vec<_>>().try_into().expect(&console);
    assert!(said.ends_with(&verdict), "{said}");
    fs::write(folder.join("board.toml"), file).unwrap();

    let mut server = Run::spawn(shell(&configure, &folder).env("PATH", &path), scratch());
    let output = server.output_until("http://");
    let address = output.lines().find(|line| line.starts_with("http://"));
    let mut browser = Browser::open(address.unwrap());
    browser.wait_for_text("template-hybrid", "Hybrid");
    browser.click("template-hybrid");
    browser.click("save");
    assert_eq!(browser.text("saved"), "saved");
    drop((browser, server));

    let console = boot_from_stick(&(image + &write), &[]);
    for line in last_lines.lines() {
        assert!(console.contains(line), "no {line:?}");
    }
}

/// Boots a guest with the tool at `program`, from a directory outside the checkout.
fn assert_boots_a_guest(program: &Path) {
    let directory = tempfile::tempdir().unwrap();
    fs::copy(guest("hello"), directory.path().join("hello")).unwrap();
    let scenario = r#"version = 1
        vm = [{ name = "hello", cpus = [0], memory = "32M", kernel = "hello" }]"#;
    fs::write(directory.path().join("hello.toml"), scenario).unwrap();
    let mut run = on_its_own(program, directory.path());
    let console = output_of(run.args(["run", "hello.toml", "--timeout", "300"]));
    assert!(console.contains("hello from a guest"));
}

#[test]
fn the_deb_installs_a_tool_that_boots_a_guest_with_manuals_and_examples() {
    let root = tempfile::tempdir().unwrap();
    let mut dpkg = Command::new("dpkg");
    dpkg.arg(format!("--root={}", root.path().display()));
    dpkg.args(["--log=/dev/null", "--force-not-root", "--force-bad-path", "--install"]);
    output_of(dpkg.arg(packages().join(format!("bulkhead_{VERSION}_amd64.deb"))));

    let (program, share) = (root.path().join("usr/bin/bulkhead"), root.path().join("usr/share"));
    assert_boots_a_guest(&program);
    let manual = output_of(Command::new("zcat").arg(share.join("man/man1/bulkhead-run.1.gz")));
    assert!(manual.contains("firmware"));
    for completions in [
        "bash-completion/completions/bulkhead",
        "fish/vendor_completions.d/bulkhead.fish",
        "zsh/vendor-completions/_bulkhead",
    ] {
        let script = fs::read_to_string(share.join(completions)).unwrap();
        assert!(script.contains("firmware"), "{completions}");
    }
    let mut check = on_its_own("sh", &share.join("bulkhead"));
    output_of(check.args(["-ec", "for file in *.toml; do ../../bin/bulkhead check $file; done"]));
}

#[test]
#[ignore = "builds everything once more"]
fn soak_cargo_install_gives_a_tool_that_boots_a_guest() {
    let root = tempfile::tempdir().unwrap();
    let mut cargo = on_its_own("cargo", root.path());
    cargo.args(["install", "--locked", "--root", ".", "--git"]);
    output_of(cargo.arg(format!("file://{}", repository().display())).arg("bulkhead"));
    assert_boots_a_guest(&root.path().join("bin/bulkhead"));
}
