//! The `bulkhead` command. Each subcommand is a few lines here, over a module or a library.

mod builtin;
mod bundle;
mod cache;
mod cli;
mod emulator;
mod files;
mod image;
mod inspect;
mod interrupt;
mod microcode;
mod options;
mod payload;
mod process;
mod progress;
mod run;
mod selftest;
mod trace;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use bulkhead_config::{Diagnostics, Loaded, PendingFile, board::Board, configure, import, schema};
use clap::{CommandFactory, Parser};

use cli::Command;
use interrupt::Interrupted;
use options::BootOptions;
use progress::say;

const BAD_INPUT: u8 = 2;

fn main() -> ExitCode {
    execute(Command::parse()).unwrap_or_else(|error| {
        if let Some(interrupted) = error.downcast_ref::<Interrupted>() {
            return interrupted.exit_status().into();
        }
        let _ = match error.downcast_ref::<Diagnostics>() {
            Some(diagnostics) => writeln!(std::io::stderr(), "{diagnostics}"),
            None => writeln!(std::io::stderr(), "error: {error:#}"),
        };
        BAD_INPUT.into()
    })
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Selftest(test) => {
            let directory = tempfile::tempdir()?;
            let boot = selftest::stage(directory.path())?;
            match &test.output {
                Some(output) => write_image(&boot, output)?,
                None => return Ok((test.run(boot)? as u8).into()),
            }
        }
        Command::Inspect { output } => inspect(output.as_deref())?,
        Command::New { scenario, force } => {
            bulkhead_config::new(&scenario, force)?;
            say(format_args!("wrote {}", scenario.display()));
        }
        Command::Import { files, output, force } => {
            print(format!("{}\n", import::import(&files, &output, force)?))?
        }
        Command::Configure { scenario, port } => {
            configure::serve(&scenario, port.unwrap_or(0), &std::env::current_exe()?)?;
        }
        Command::Check(input) => print(format!("{}: ok\n", input.load()?.path.display()))?,
        Command::Image { output, boot } => write_image(&boot, &output)?,
        Command::Files { output, boot } => write_files(&boot, &output)?,
        Command::Run(run) => return Ok((run.run()? as u8).into()),
        Command::Trace(trace) => print(trace.run()?)?,
        Command::Builtin { name, output, userland } => {
            interrupt::catch()?;
            let file = PendingFile::new(&output)?;
            file.fill(&builtin::contents(name, &userland)?)?.commit()?;
        }
        Command::Schema { board: false } => print(format!("{:#}\n", schema::scenario()))?,
        Command::Schema { board: true } => print(format!("{:#}\n", Board::schema()))?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "bulkhead", &mut script);
            print(script)?;
        }
        Command::Manual { output } => {
            files::create_directory(&output)?;
            clap_mangen::generate_to(Command::command(), output)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Unlike `print!`, this takes it calmly when the reader has had enough.
fn print(text: impl AsRef<[u8]>) -> Result<()> {
    match std::io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn inspect(output: Option<&Path>) -> Result<()> {
    let file = output.map(PendingFile::new).transpose()?;
    let inspection = inspect::Inspection::of_this_machine();
    let Some(file) = file else {
        return print(inspection.file());
    };
    file.fill(inspection.file().as_bytes())?.commit()?;
    print(inspection.verdict.join("\n") + "\n")
}

fn write_image(boot: &BootOptions, output: &Path) -> Result<()> {
    let loaded = boot.input.load()?;
    refuse_to_replace_input(&loaded, output)?;
    interrupt::catch()?;
    let file = PendingFile::new(output)?;
    image::write(&boot.bundle(&loaded)?.for_a_board(&loaded)?, file.path())?;
    file.commit()?;
    say(format_args!("wrote {}", output.display()));
    Ok(())
}

fn write_files(boot: &BootOptions, output: &Path) -> Result<()> {
    let loaded = boot.input.load()?;
    interrupt::catch()?;
    let bundle = boot.bundle(&loaded)?.for_a_board(&loaded)?;
    bundle.install(output)?;
    let [kernel_option, kernel, initrd_option, modules] = bundle.qemu_arguments();
    let (directory, script) = (output.display(), bundle::GRUB_SCRIPT);
    say(format_args!(
        "wrote {directory}. GRUB boots it with `configfile` on {script}; QEMU, run there, with:"
    ));
    print(format!("{kernel_option} {kernel} {initrd_option} '{modules}'\n"))
}

fn refuse_to_replace_input(loaded: &Loaded, output: &Path) -> Result<()> {
    let Ok(target) = output.canonicalize() else {
        return Ok(());
    };
    ensure!(
        !loaded.inputs().any(|input| input.canonicalize().is_ok_and(|input| input == target)),
        "cannot write {}: the image is made from it",
        output.display()
    );
    Ok(())
}
