//! The files that a command names, and the signals that end it.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Set once SIGINT or SIGTERM has come.
#[derive(Clone)]
pub struct StopSignal(Arc<AtomicBool>);

impl StopSignal {
    pub fn on_signals() -> Result<Self> {
        let flag = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, flag.clone())?;
        }
        Ok(Self(flag))
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// A file or standard input, which ends early on a signal, even if it is a silent pipe.
pub struct InputFile {
    file: File,
    stop: StopSignal,
}

impl InputFile {
    pub fn open(path: &Path, stop: &StopSignal) -> Result<Self> {
        let file = match is_dash(path) {
            true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            false => File::open(path),
        };
        let file = file.map_err(|error| {
            anyhow::anyhow!("cannot open {}: {error}. Check the path", path.display())
        })?;
        Ok(Self { file, stop: stop.clone() })
    }

    /// Refuses an output that would destroy this input.
    pub fn protect_from(&self, output: &Path) -> Result<()> {
        let identity = |file: fs::Metadata| file.is_file().then(|| (file.dev(), file.ino()));
        let own = identity(self.file.metadata()?);
        let other = fs::metadata(output).ok().and_then(identity);
        ensure!(
            own.is_none() || own != other,
            "{} is also the input: write to another file",
            output.display()
        );
        Ok(())
    }
}

impl Read for InputFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.stop.is_set() {
            if poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], 100u8) == Ok(1) {
                return self.file.read(buffer);
            }
        }
        Ok(0)
    }
}

fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// The name of an input, for messages.
pub fn name(path: &Path) -> String {
    if is_dash(path) { "standard input".into() } else { path.display().to_string() }
}

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

pub fn create(path: &Path) -> Result<File> {
    match is_dash(path) {
        true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        false => File::create(path),
    }
    .with_context(|| cannot_write(path))
}

/// A file that is written when the box ends. It is opened at the start, while there are privileges
/// and so that a bad path shows at once. Its old contents stay until it is written.
pub struct DeferredFile<'a> {
    file: File,
    path: &'a Path,
    /// Whether `open` created the file and nothing has been written, so that it is to be removed.
    empty: bool,
}

impl<'a> DeferredFile<'a> {
    pub fn open(path: &'a Path) -> Result<Self> {
        if is_dash(path) {
            return Ok(Self { file: create(path)?, path, empty: false });
        }
        let empty = !path.exists();
        let file = File::options().write(true).create(true).truncate(false).open(path);
        Ok(Self { file: file.with_context(|| cannot_write(path))?, path, empty })
    }

    pub fn write(mut self, contents: &[u8]) -> Result<()> {
        self.empty = false;
        if !is_dash(self.path) && self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.file.write_all(contents).with_context(|| cannot_write(self.path))
    }
}

impl Drop for DeferredFile<'_> {
    fn drop(&mut self) {
        if self.empty {
            fs::remove_file(self.path).ok();
        }
    }
}

/// Writes to standard output. A reader that has gone, such as `head`, is no failure.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
