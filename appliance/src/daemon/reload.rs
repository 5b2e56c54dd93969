//! Reloading the config file after the box has given up root, and with it the right to read the
//! file.
//!
//! A box that starts as root first starts a helper, which stays root. All that it can be told is
//! "read again": it then sends the config file and the files which that names. So a box that has
//! been taken over cannot choose what it reads.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, anyhow, bail};
use nix::{sys::prctl, unistd::Uid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{
    config::{self, BoxConfig, KeyTexts, read_file},
    os::files::print,
};

/// Each file's contents, or why it could not be read.
type FileBundle = BTreeMap<String, Result<Vec<u8>, String>>;

pub struct Reloader {
    path: PathBuf,
    fixed: KeyTexts,
    asked: Arc<AtomicBool>,
    helper: Option<Child>,
}

impl Reloader {
    pub fn new(path: &Path, fixed: KeyTexts) -> Self {
        Self { path: path.into(), fixed, asked: Arc::default(), helper: None }
    }

    /// Starts the helper. This must come before the ports are set up, or it would inherit their
    /// sockets.
    pub fn begin(&mut self, drops_privileges: bool) -> Result<()> {
        signal_hook::flag::register(SIGHUP, self.asked.clone())?;
        if drops_privileges && Uid::effective().is_root() {
            let mut helper = Command::new("/proc/self/exe");
            helper.arg0("fecwire").args(["read-config", "--"]).arg(&self.path);
            let helper =
                helper.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
            self.helper = Some(helper.context("cannot start the helper that reloads the config")?);
        }
        Ok(())
    }

    pub fn is_asked(&self) -> bool {
        self.asked.swap(false, Relaxed)
    }

    pub fn load(&mut self) -> Result<BoxConfig> {
        let config = match &mut self.helper {
            None => config::load(&self.path, &read_file),
            Some(helper) => {
                let bundle = ask(helper).context("the helper that reads the config has ended")?;
                let read = |path: &Path| {
                    let file = bundle.get(&*path.to_string_lossy()).cloned();
                    file.ok_or(io::ErrorKind::NotFound)?.map_err(io::Error::other)
                };
                config::load(&self.path, &read)
            }
        };
        let config = config.map_err(|message| anyhow!(message))?;
        let mut keys = self.fixed.keys().chain(config.fixed.keys());
        if let Some(key) = keys.find(|&key| self.fixed.get(key) != config.fixed.get(key)) {
            bail!("{}: a change to `{key}` needs a restart", self.path.display());
        }
        config.warn();
        Ok(config.box_config)
    }
}

fn ask(helper: &mut Child) -> Result<FileBundle> {
    helper.stdin.as_mut().context("no pipe")?.write_all(b"\n")?;
    let mut line = String::new();
    BufReader::new(helper.stdout.as_mut().context("no pipe")?).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// The helper's main loop. It ends when the box closes the pipe, and ignores signals, which are
/// meant for the box.
pub fn serve_files(path: &Path) -> Result<()> {
    prctl::set_name(c"fecwire-config")?;
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    while io::stdin().read_exact(&mut [0]).is_ok() {
        let bundle = RefCell::new(FileBundle::new());
        let read = |path: &Path| {
            let result = read_file(path);
            let copy = result.as_ref().cloned().map_err(io::Error::to_string);
            bundle.borrow_mut().insert(path.to_string_lossy().into_owned(), copy);
            result
        };
        config::load(path, &read).ok();
        print(&(serde_json::to_string(&bundle)? + "\n"))?;
    }
    Ok(())
}
