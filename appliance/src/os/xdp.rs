//! Loads the XDP program, attaches it to a port, and shares its state.

use std::{
    collections::HashSet,
    io,
    num::NonZeroUsize,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
    ptr::NonNull,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use anyhow::{Context, Result, bail, ensure};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, LpmTrie, Map, MapData, XskMap, lpm_trie::Key},
    programs::Xdp,
};
use aya_obj::btf::{Btf, BtfKind};
use fecwire_xdp::{Address, MAX_QUEUES, Pass, PortSet};
use libbpf_rs::{XdpFlags, libbpf_sys as sys};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use crate::flow::Steering;

/// The `STATE` map, in this process's memory: no system call is needed to use it.
#[derive(Debug)]
pub struct State(NonNull<[AtomicU64; WORDS]>);

const WORDS: usize = size_of::<fecwire_xdp::State>() / 8;

// SAFETY: it is only atomics, in a mapping that lasts as long as this value.
unsafe impl Send for State {}
// SAFETY: as above.
unsafe impl Sync for State {}

impl State {
    #[inline]
    pub fn word(&self, index: usize) -> &AtomicU64 {
        // SAFETY: the mapping is this large, aligned to a page, and lasts as long as `self`.
        unsafe { &self.0.as_ref()[index] }
    }

    /// Frames that went to the bridge for this reason.
    pub fn passed(&self, reason: Pass) -> u64 {
        (0..MAX_QUEUES).map(|queue| self.word(reason.counter(queue)).load(Relaxed)).sum()
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `Program::state` made, and nothing borrows from it.
        unsafe { munmap(self.0.cast(), 8 * WORDS).ok() };
    }
}

/// What is attached to a port, and what its driver can do.
#[derive(Debug, Clone, Copy)]
pub struct Support {
    pub attached_program: Option<u32>,
    /// `None` on kernels before 6.3, which do not say.
    pub zero_copy: Option<bool>,
    /// Whether the driver can redirect frames. Without that, only generic XDP works.
    pub native: bool,
}

impl Support {
    /// Needs no privileges.
    pub fn of(port: u32) -> Result<Self> {
        const REDIRECT: u64 = 1 << 1;
        const ZERO_COPY: u64 = 1 << 3;
        libbpf_rs::set_print(None);
        // A query makes no use of the program that libbpf-rs wants.
        let found = libbpf_rs::Xdp::new(io::stderr().as_fd()).query(port as i32, XdpFlags::NONE)?;
        let ids = [found.prog_id, found.drv_prog_id, found.skb_prog_id, found.hw_prog_id];
        Ok(Self {
            attached_program: ids.into_iter().find(|&id| id != 0),
            zero_copy: (found.feature_flags != 0).then_some(found.feature_flags & ZERO_COPY != 0),
            native: found.feature_flags & REDIRECT != 0,
        })
    }
}

/// The program with its maps. It steers nothing until its [`State`] says so, and leaves the port
/// when this is dropped or the process dies.
pub struct Program {
    ebpf: Ebpf,
    attachment: Option<OwnedFd>,
    /// Whether it can put back a VLAN tag that was stripped.
    pub restores_tags: bool,
    /// The port sets are in two banks of this size. One is in use, and the other starts here.
    bank: u32,
    spare_bank: u32,
    prefixes: HashSet<(u128, u32)>,
}

/// The least room that the maps have, so that a reload can add flows.
const PORT_SETS: usize = 256;
const DESTINATIONS: usize = 1 << 18;

fn owned(result: RawFd) -> io::Result<OwnedFd> {
    if result < 0 {
        return Err(io::Error::from_raw_os_error(-result));
    }
    // SAFETY: libbpf has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(result) })
}

impl Program {
    pub fn load(steering: &Steering) -> Result<Self> {
        libbpf_rs::set_print(None);
        // The ELF parser wants its input aligned, which a heap copy is.
        let bank = (2 * steering.port_sets.len()).max(PORT_SETS) as u32;
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries(
                "DESTINATIONS",
                (2 * steering.destinations.len()).max(DESTINATIONS) as u32,
            )
            .map_max_entries("PORT_SETS", 2 * bank)
            .load(&Vec::from(fecwire_xdp::OBJECT))?;
        let steer: &mut Xdp = ebpf.program_mut("steer").context("no program")?.try_into()?;
        steer.load()?;
        let (attachment, restores_tags, prefixes) = Default::default();
        let mut program = Self { ebpf, attachment, restores_tags, bank, spare_bank: 0, prefixes };
        program.prepare(steering)?;
        program.commit(steering)?;
        Ok(program)
    }

    /// Writes port sets where nothing refers to them yet. If that fails, nothing has changed.
    pub fn prepare(&mut self, steering: &Steering) -> Result<()> {
        let fits = steering.port_sets.len() <= self.bank as usize
            && steering.destinations.len() + self.prefixes.len()
                <= self
                    .map("DESTINATIONS")?
                    .info()
                    .map_or(DESTINATIONS, |info| info.max_entries() as usize);
        ensure!(fits, "the list of flows has grown too much for a reload: restart the box");
        let mut sets: Array<_, PortSet> = map_mut(&mut self.ebpf, "PORT_SETS")?.try_into()?;
        steering
            .port_sets
            .iter()
            .zip(self.spare_bank..)
            .try_for_each(|(set, index)| sets.set(index, set, 0))?;
        Ok(())
    }

    /// Points the destinations at the prepared sets, one at a time. One that stays is never absent.
    pub fn commit(&mut self, steering: &Steering) -> Result<()> {
        let mut trie: LpmTrie<_, Address, u32> =
            map_mut(&mut self.ebpf, "DESTINATIONS")?.try_into()?;
        let mut stale = std::mem::take(&mut self.prefixes);
        for &(address, len, index) in &steering.destinations {
            trie.insert(&Key::new(len, address.0.to_be_bytes()), self.spare_bank + index, 0)?;
            stale.remove(&(address.0, len));
            self.prefixes.insert((address.0, len));
        }
        stale
            .into_iter()
            .try_for_each(|(address, len)| trie.remove(&Key::new(len, address.to_be_bytes())))?;
        self.spare_bank = self.bank - self.spare_bank;
        Ok(())
    }

    fn plain(&self) -> Result<BorrowedFd<'_>> {
        Ok(self.ebpf.program("steer").context("no program")?.fd()?.as_fd())
    }

    fn map(&self, name: &str) -> Result<&MapData> {
        match self.ebpf.map(name) {
            Some(Map::Array(map) | Map::LpmTrie(map) | Map::XskMap(map)) => Ok(map),
            _ => bail!("the XDP program has no map {name}"),
        }
    }

    /// Attaches by a link, which ends with the process. aya would fall back to an attachment
    /// that outlives it.
    pub fn attach(&mut self, port: u32, native: bool) -> Result<()> {
        let tagged = native.then(|| self.load_tagged(port).ok()).flatten();
        let program = tagged.as_ref().map_or_else(|| self.plain(), |fd| Ok(fd.as_fd()))?;
        let options = sys::bpf_link_create_opts {
            sz: size_of::<sys::bpf_link_create_opts>() as _,
            flags: if native { XdpFlags::DRV_MODE } else { XdpFlags::SKB_MODE }.bits(),
            ..Default::default()
        };
        // SAFETY: the options outlive the call.
        let link = unsafe {
            sys::bpf_link_create(program.as_raw_fd(), port as i32, sys::BPF_XDP, &options)
        };
        (self.attachment, self.restores_tags) = (Some(owned(link)?), tagged.is_some());
        Ok(())
    }

    /// Loads the variant that asks the driver for stripped tags (Linux 6.8 and later). It must be
    /// bound to its port and call a kernel function, and aya can do neither.
    fn load_tagged(&self, port: u32) -> Result<OwnedFd> {
        const CALL: u8 = 0x85;
        let function = Btf::from_sys_fs()?
            .id_by_type_name_kind("bpf_xdp_metadata_rx_vlan_tag", BtfKind::Func)?;
        let mut object = aya_obj::Object::parse(&Vec::from(fecwire_xdp::OBJECT))?;
        let maps = std::mem::take(&mut object.maps);
        let fd = |name: &str| anyhow::Ok(self.map(name)?.fd().as_fd().as_raw_fd());
        let maps: Result<Vec<_>> =
            maps.iter().map(|(name, map)| Ok((&**name, fd(name)?, map))).collect();
        let text: HashSet<usize> = object.functions.keys().map(|&(section, _)| section).collect();
        object.relocate_maps(maps?.into_iter(), &text)?;
        let key = object.programs.get("steer_tagged").context("no program")?.function_key();
        let code = &mut object.functions.get_mut(&key).context("no code")?.instructions;
        for call in
            code.iter_mut().filter(|i| (i.code, i.imm) == (CALL, fecwire_xdp::VLAN_TAG_CALL))
        {
            call.set_src_reg(sys::BPF_PSEUDO_KFUNC_CALL as u8);
            call.imm = function as i32;
        }
        let mut options = sys::bpf_prog_load_opts {
            sz: size_of::<sys::bpf_prog_load_opts>() as _,
            expected_attach_type: sys::BPF_XDP,
            prog_flags: sys::BPF_F_XDP_DEV_BOUND_ONLY,
            prog_ifindex: port,
            ..Default::default()
        };
        let (name, license) = (c"steer_tagged".as_ptr(), object.license.as_ptr());
        let (start, len) = (code.as_ptr().cast(), code.len() as _);
        // SAFETY: all pointers outlive the call, and both crates' instructions are the kernel's.
        Ok(owned(unsafe {
            sys::bpf_prog_load(sys::BPF_PROG_TYPE_XDP, name, license, start, len, &mut options)
        })?)
    }

    /// Sends a queue's steered frames to this socket.
    pub fn set_socket(&mut self, queue: usize, socket: BorrowedFd) -> Result<()> {
        let mut sockets: XskMap<_> = map_mut(&mut self.ebpf, "SOCKETS")?.try_into()?;
        Ok(sockets.set(queue as u32, socket, 0)?)
    }

    pub fn state(&self) -> Result<State> {
        let (len, access) = (
            const { NonZeroUsize::new(8 * WORDS).unwrap() },
            ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
        );
        // SAFETY: a new mapping, at an address of the kernel's choice, disturbs no other.
        let start =
            unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, self.map("STATE")?.fd(), 0) }?;
        Ok(State(start.cast()))
    }
}

fn map_mut<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Map> {
    ebpf.map_mut(name).with_context(|| format!("the XDP program has no map {name}"))
}
