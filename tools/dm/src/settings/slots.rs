//! The `-s` flag: `[BUS:]SLOT[:FUNCTION],DEVICE[,OPTION]...`.

use anyhow::{Context, Result, bail, ensure};
use bulkhead_scenario::Bdf;

use super::{Disk, Endpoint, Function, Settings, parse_mac};

pub fn add(settings: &mut Settings, text: &str) -> Result<()> {
    let fields: Vec<_> = text.split(',').collect();
    let [slot, device, options @ ..] = &fields[..] else {
        bail!("expected SLOT,DEVICE");
    };
    let slot = parse_slot(slot)?;
    let function = match (*device, options) {
        // Every VM has it.
        ("hostbridge", []) if slot.0 == 0 => return Ok(()),
        ("hostbridge", _) => bail!("the host bridge is in slot 0, and has no options"),
        ("lpc", []) => Function::IsaBridge,
        ("virtio-blk", _) => Function::Block(parse_disk(options)?),
        ("virtio-net", _) => parse_net(options, &mut settings.mac_seed)?,
        ("virtio-console", [port]) => Function::Console(parse_console(port)?),
        ("virtio-rnd", []) => Function::Entropy,
        ("passthru", [address]) => {
            Function::Passthrough { address: parse_address(address)?, force_intx: false }
        }
        ("ivshmem", [name, mebibytes]) => Function::SharedMemory {
            name: name
                .strip_prefix("hv:/")
                .context("only the hypervisor's regions, hv:/NAME, are supported")?
                .into(),
            size: mebibytes
                .parse::<u32>()
                .ok()
                .and_then(|count| count.checked_mul(1 << 20))
                .context("expected a size in MiB, below 4096")?,
        },
        ("uart", [index]) => {
            let index = index.strip_prefix("vuart_idx:").and_then(|index| index.parse().ok());
            Function::SerialLink { index: index.context("expected vuart_idx:N")? }
        }
        ("virtio-console", [_, ..]) => bail!("a console with several ports is not supported"),
        ("lpc" | "virtio-rnd", [option, ..]) | ("passthru" | "uart", [_, option, ..]) => {
            bail!("the option {option} is not supported")
        }
        ("virtio-console" | "passthru" | "ivshmem" | "uart", _) => {
            bail!("--help shows the options that {device} needs")
        }
        _ => bail!("the device {device} is not supported"),
    };
    settings.add_function(slot, function)
}

fn parse_slot(text: &str) -> Result<Bdf> {
    let numbers: Result<Vec<u8>, _> = text.split(':').map(str::parse).collect();
    match numbers.as_deref() {
        Ok(&[slot @ 0..32]) => Ok(Bdf::new(0, slot, 0)),
        Ok(&[slot @ 0..32, function @ 0..8]) => Ok(Bdf::new(0, slot, function)),
        Ok(&[bus, slot @ 0..32, function @ 0..8]) => Ok(Bdf::new(bus, slot, function)),
        _ => bail!("expected a slot from 0 to 31, and perhaps a function from 0 to 7"),
    }
}

/// Three hexadecimal numbers with slashes, or the form that `lspci` prints.
fn parse_address(text: &str) -> Result<Bdf> {
    let address = text.replacen('/', ":", 1).replacen('/', ".", 1).parse().ok();
    address.context("expected BUS/DEVICE/FUNCTION, in hexadecimal")
}

fn parse_disk(options: &[&str]) -> Result<Disk> {
    let mut disk = Disk {
        path: "".into(),
        size_if_missing: None,
        read_only: false,
        write_through: false,
        queues: 1,
    };
    for &option in options {
        match (option, option.strip_prefix("mq=")) {
            (_, Some(count)) => disk.queues = count.parse().context("expected mq=N")?,
            ("ro", _) => disk.read_only = true,
            ("writethru", _) => disk.write_through = true,
            // These ask for what every disk does.
            ("writeback" | "iothread", _) => {}
            // `b` marks ACRN's boot disk, and may stand before the path.
            (path, _) if disk.path.as_os_str().is_empty() && path != "b" => disk.path = path.into(),
            _ => bail!("the option {option} is not supported"),
        }
    }
    ensure!(!disk.path.as_os_str().is_empty(), "expected the disk's path");
    Ok(disk)
}

fn parse_net(options: &[&str], mac_seed: &mut String) -> Result<Function> {
    let (tap, options) = options.split_first().context("expected tap=NAME")?;
    let mut mac = None;
    for option in options {
        match option.split_once('=') {
            Some(("mac", address)) => mac = Some(parse_mac(address)?),
            Some(("mac_seed", seed)) => *mac_seed = seed.into(),
            _ => bail!("the option {option} is not supported"),
        }
    }
    Ok(Function::Net { tap: tap.strip_prefix("tap=").unwrap_or(tap).into(), mac })
}

/// `@KIND:NAME[=PATH]`. The name means nothing to a console with one port.
fn parse_console(port: &str) -> Result<Endpoint> {
    let port = port
        .strip_prefix('@')
        .context("a port that is not the console, marked by @, is not supported")?;
    let (head, path) = port.split_once('=').map_or((port, None), |(head, path)| (head, Some(path)));
    Ok(match (head.split(':').next(), path) {
        (Some("stdio"), None) => Endpoint::Stdio,
        (Some("pty"), None) => Endpoint::Pty,
        (Some("tty"), Some(path)) => Endpoint::Terminal(path.into()),
        (Some("file"), Some(path)) => Endpoint::File(path.into()),
        (Some("socket"), Some(path)) => {
            ensure!(!path.ends_with(":client"), "a socket of type client is not supported");
            Endpoint::Socket(path.strip_suffix(":server").unwrap_or(path).into())
        }
        _ => bail!("expected @stdio:NAME, @pty:NAME, or @tty, @file or @socket with :NAME=PATH"),
    })
}
