//! A disk on a file or a block device.
//!
//! A flush is answered only after `fdatasync`. For a driver that knows no flush, so is each write.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, bail, ensure};
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, IntoBytes};

use super::buffers::Buffers;
use super::{Description, Device, Outcome, QUEUE_SIZE, Request, feature_bits};
use crate::settings::Disk;
use crate::sys::{read_vectored, write_vectored};

const SECTOR_SIZE: u64 = 512;

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: u32,
    reserved: u32,
    sector: u64,
}

pub struct Block {
    disk: Disk,
    file: File,
    sectors: u64,
    sync_each_write: AtomicBool,
    /// Linux reports lost writes to one sync only, and the next would claim success.
    has_lost_writes: Mutex<bool>,
}

impl Block {
    pub fn open(disk: &Disk) -> Result<Self> {
        let mut file = open_or_create(disk)?;
        match if disk.read_only { file.try_lock_shared() } else { file.try_lock() } {
            Err(TryLockError::WouldBlock) => bail!("another VM is using it"),
            // Some file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        ensure!(!file.metadata()?.is_dir(), "it is a directory");
        let sectors = file.seek(SeekFrom::End(0))? / SECTOR_SIZE;
        Ok(Self {
            disk: disk.clone(),
            file,
            sectors,
            sync_each_write: true.into(),
            has_lost_writes: false.into(),
        })
    }

    /// Gives how many bytes of `output` it has filled.
    fn execute(&self, header: &Header, input: Buffers, output: Buffers) -> io::Result<usize> {
        match header.kind {
            VIRTIO_BLK_T_IN => self.transfer(header.sector, output, |file, slices, at| {
                read_vectored(file, slices, at)
            }),
            VIRTIO_BLK_T_OUT if self.disk.read_only => {
                Err(io::ErrorKind::ReadOnlyFilesystem.into())
            }
            VIRTIO_BLK_T_OUT => {
                self.transfer(header.sector, input, |file, slices, at| {
                    write_vectored(file, slices, at)
                })?;
                if self.sync_each_write.load(SeqCst) { self.flush() } else { Ok(0) }
            }
            VIRTIO_BLK_T_FLUSH => self.flush(),
            VIRTIO_BLK_T_GET_ID => {
                let mut id = self.disk.path.file_name().unwrap_or_default().as_bytes().to_vec();
                id.resize(VIRTIO_BLK_ID_BYTES as usize, 0);
                Ok(output.write(&id))
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn transfer(
        &self,
        sector: u64,
        mut buffers: Buffers,
        step: fn(&File, &[VolatileSlice], Option<u64>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let size = buffers.size() as u64;
        if !size.is_multiple_of(SECTOR_SIZE)
            || sector.saturating_add(size / SECTOR_SIZE) > self.sectors
        {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut done = 0;
        loop {
            let count = step(&self.file, &buffers, Some(sector * SECTOR_SIZE + done))?;
            done += count as u64;
            match count {
                _ if done == size => return Ok(size as usize),
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                _ => _ = buffers.split_front(count),
            }
        }
    }

    fn flush(&self) -> io::Result<usize> {
        let mut has_lost_writes = self.has_lost_writes.lock().unwrap();
        if !*has_lost_writes && let Err(error) = self.file.sync_data() {
            crate::say(format_args!("cannot flush {}: {error}", self.disk.path.display()));
            *has_lost_writes = true;
        }
        if *has_lost_writes { Err(io::ErrorKind::Other.into()) } else { Ok(0) }
    }
}

fn open_or_create(disk: &Disk) -> Result<File> {
    if let Some(size) = disk.size_if_missing.filter(|_| !disk.path.exists()) {
        let create = || {
            let file = File::create_new(&disk.path)?;
            file.set_len(size).inspect_err(|_| _ = std::fs::remove_file(&disk.path))?;
            // A flush is of no use if the file's name can still be lost.
            File::open(std::path::absolute(&disk.path)?.with_file_name("."))?.sync_all()
        };
        create().context("cannot create it")?;
    }
    // Only this flag conflicts with a mount, or with a partition of the same disk.
    let is_device = disk.path.metadata().is_ok_and(|it| it.file_type().is_block_device());
    let flags = if is_device && !disk.read_only { libc::O_EXCL } else { 0 };
    match File::options().read(true).write(!disk.read_only).custom_flags(flags).open(&disk.path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            bail!("it is mounted, or another VM is using it")
        }
        opened => opened.context("cannot open it"),
    }
}

impl Device for Block {
    fn describe(&self) -> Description {
        let mut config = vec![0; size_of::<virtio_blk_config>()];
        let mut set =
            |offset: usize, bytes: &[u8]| config[offset..][..bytes.len()].copy_from_slice(bytes);
        set(offset_of!(virtio_blk_config, capacity), self.sectors.as_bytes());
        // The header and the status take a descriptor each.
        set(offset_of!(virtio_blk_config, seg_max), (QUEUE_SIZE - 2).as_bytes());
        set(offset_of!(virtio_blk_config, num_queues), self.disk.queues.as_bytes());
        let read_only = u64::from(self.disk.read_only) << VIRTIO_BLK_F_RO;
        Description {
            kind: "virtio-blk",
            id: VIRTIO_ID_BLOCK,
            pci_class: 0x01_80_00,
            features: feature_bits(&[VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ])
                | read_only,
            queues: self.disk.queues,
            config,
        }
    }

    fn activate(&self, features: u64) -> Result<()> {
        let can_flush = features & 1 << VIRTIO_BLK_F_FLUSH != 0;
        self.sync_each_write.store(self.disk.write_through || !can_flush, SeqCst);
        Ok(())
    }

    fn serve(
        &self,
        _queue: usize,
        Request { mut readable, mut writable }: Request,
    ) -> Result<Outcome<'_>> {
        let mut header = Header::default();
        let header_size = readable.split_front(size_of::<Header>()).read(header.as_mut_bytes());
        ensure!(header_size == size_of::<Header>(), "a request has no header");
        let data_size =
            writable.size().checked_sub(1).context("a request has no room for its status")?;
        let (status, filled) =
            match self.execute(&header, readable, writable.split_front(data_size)) {
                Ok(filled) => (VIRTIO_BLK_S_OK, filled),
                Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                    (VIRTIO_BLK_S_UNSUPP, 0)
                }
                Err(_) => (VIRTIO_BLK_S_IOERR, 0),
            };
        Ok(Outcome::Done(filled + writable.write(&[status as u8])))
    }
}
