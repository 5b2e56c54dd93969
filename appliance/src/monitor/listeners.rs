//! The sockets that a box is watched through. They only ever read its state.

use std::{
    collections::VecDeque,
    fs,
    io::{self, Write},
    net::{Shutdown, SocketAddr},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use log::info;
use socket2::{Domain, SockAddr, Socket, Type};

use super::{StatusCache, http, json};

/// Connections at once on each socket. A new one takes the place of the oldest.
const CONNECTIONS: usize = 16;

pub const TIMEOUT: Duration = Duration::from_secs(5);

/// The start of a status socket's name, unless `--socket` gives one.
pub const PREFIX: &str = "@fecwire/";

pub struct Listeners {
    status: Socket,
    http: Option<Socket>,
    file: SocketFile,
}

/// Removes the status socket's file when it is dropped, if the box still has the right to.
pub struct SocketFile(Option<PathBuf>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        self.0.as_ref().map(fs::remove_file);
    }
}

/// A path, or an abstract name after `@`.
fn unix_address(path: &Path) -> io::Result<SockAddr> {
    match path.to_str().and_then(|text| text.strip_prefix('@')) {
        Some(name) => SockAddr::unix(format!("\0{name}")),
        None => SockAddr::unix(path),
    }
}

pub fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.connect(&unix_address(path)?)?;
    Ok(socket)
}

fn listen(address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(address)?;
    socket.listen(128)?;
    Ok(socket)
}

impl Listeners {
    /// Binds the sockets, before the box gives up its privileges. [`Self::serve`] starts to answer.
    pub fn open(name: &str, path: Option<&Path>, http: Option<SocketAddr>) -> Result<Self> {
        let own = PathBuf::from(format!("{PREFIX}{name}/{}", std::process::id()));
        let path = path.unwrap_or(&own);
        let is_socket = fs::metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if is_socket
            && connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path).ok();
        }
        let status = unix_address(path).and_then(|address| listen(&address));
        let status = status.with_context(|| {
            format!("cannot listen on {}: choose another --socket", path.display())
        })?;
        let file = SocketFile(status.local_addr()?.as_pathname().map(Into::into));
        let open = |address: SocketAddr| {
            listen(&address.into())
                .with_context(|| format!("cannot listen on {address}: choose another --http"))
        };
        Ok(Self { status, http: http.map(open).transpose()?, file })
    }

    pub fn serve(self, cache: &Arc<StatusCache>) -> Result<SocketFile> {
        accept(self.status, cache, |mut client, cache| {
            client.write_all(json::render(&cache.view()).to_string().as_bytes())
        })?;
        if let Some(socket) = self.http {
            socket
                .local_addr()?
                .as_socket()
                .inspect(|address| info!("status page: http://{address}/"));
            accept(socket, cache, http::answer)?;
        }
        Ok(self.file)
    }
}

fn accept(
    listener: Socket,
    cache: &Arc<StatusCache>,
    answer: fn(&Socket, &StatusCache) -> io::Result<()>,
) -> io::Result<()> {
    let cache = cache.clone();
    let serve = move || {
        let mut open: VecDeque<(Arc<Socket>, thread::JoinHandle<()>)> = VecDeque::new();
        loop {
            let Ok((client, _)) = listener.accept() else {
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            open.retain(|(_, thread)| !thread.is_finished());
            if open.len() == CONNECTIONS
                && let Some((oldest, thread)) = open.pop_front()
            {
                oldest.shutdown(Shutdown::Both).ok();
                thread.join().ok();
            }
            let client = Arc::new(client);
            let cache = cache.clone();
            let own = client.clone();
            let work = move || {
                own.set_write_timeout(Some(TIMEOUT)).and_then(|()| answer(&own, &cache)).ok();
                own.shutdown(Shutdown::Both).ok();
            };
            open.extend(thread::Builder::new().spawn(work).map(|thread| (client, thread)));
        }
    };
    thread::Builder::new().name("watch".into()).spawn(serve).map(drop)
}
