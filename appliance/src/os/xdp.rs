//! Loads the XDP program, and shares its maps and its state.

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
};
use aya_obj::{
    btf::{Btf, BtfKind},
    generated::bpf_insn,
};
use fecwire_xdp::{Address, MAX_QUEUES, Pass, PortSet, VLAN_TAG_CALL};
use libbpf_rs::{XdpFlags, libbpf_sys as sys};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// The contents of the XDP program's maps.
#[derive(Debug, Default)]
pub struct Steering {
    /// An address, a prefix length, and an index into `port_sets`.
    pub destinations: Vec<(u128, u32, u32)>,
    pub port_sets: Vec<PortSet>,
}

/// The `STATE` map, in this process's memory: no system call is needed to use it.
#[derive(Debug)]
pub struct XdpState(NonNull<[AtomicU64; WORDS]>);

const WORDS: usize = size_of::<fecwire_xdp::State>() / 8;

// SAFETY: it is only atomics, in a mapping that lasts as long as this value.
unsafe impl Send for XdpState {}
// SAFETY: as above.
unsafe impl Sync for XdpState {}

impl XdpState {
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

impl Drop for XdpState {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `Maps::state` made, and nothing borrows from it.
        unsafe { munmap(self.0.cast(), 8 * WORDS).ok() };
    }
}

/// What a port's driver says that it can do.
#[derive(Debug, Clone, Copy)]
pub struct XdpSupport {
    /// `None` on kernels before 6.3, which do not say.
    pub zero_copy: Option<bool>,
    /// Whether the driver can redirect frames. Without that, only generic XDP works.
    pub native: bool,
}

impl XdpSupport {
    /// Needs no privileges.
    pub fn of(port: u32) -> Result<Self> {
        const REDIRECT: u64 = 1 << 1;
        const ZERO_COPY: u64 = 1 << 3;
        libbpf_rs::set_print(None);
        // A query makes no use of the program that libbpf-rs wants.
        let found = libbpf_rs::Xdp::new(io::stderr().as_fd()).query(port as i32, XdpFlags::NONE)?;
        Ok(Self {
            zero_copy: (found.feature_flags != 0).then_some(found.feature_flags & ZERO_COPY != 0),
            native: found.feature_flags & REDIRECT != 0,
        })
    }
}

/// Which of the kernel's newer features a program uses.
#[derive(Debug, Clone, Copy, Default)]
pub struct XdpFeatures {
    /// It is marked as able to take a frame in several buffers (Linux 5.18). Drivers refuse any
    /// other program on a port with a jumbo MTU.
    pub multi_buffer: bool,
    /// It asks this port's driver which VLAN tag was stripped (Linux 6.8), and runs on no other.
    pub tags_from: Option<u32>,
}

/// The program's code in the kernel, ready to be put on a port.
pub struct XdpProgram {
    fd: OwnedFd,
    id: u32,
    features: XdpFeatures,
}

impl XdpProgram {
    /// The number by which the kernel and `ip link` name it.
    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn features(&self) -> XdpFeatures {
        self.features
    }
}

impl AsFd for XdpProgram {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// The maps of one port's program. It steers nothing until their [`XdpState`] says so.
pub struct XdpMaps {
    ebpf: Ebpf,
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

impl XdpMaps {
    pub fn new(steering: &Steering) -> Result<Self> {
        libbpf_rs::set_print(None);
        // The ELF parser wants its input aligned, which a heap copy is.
        let bank = (2 * steering.port_sets.len()).max(PORT_SETS) as u32;
        let ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries(
                "DESTINATIONS",
                (2 * steering.destinations.len()).max(DESTINATIONS) as u32,
            )
            .map_max_entries("PORT_SETS", 2 * bank)
            .load(&Vec::from(fecwire_xdp::OBJECT))?;
        let mut maps = Self { ebpf, bank, spare_bank: 0, prefixes: HashSet::new() };
        maps.prepare(steering)?;
        maps.commit(steering)?;
        Ok(maps)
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
            trie.insert(&Key::new(len, address.to_be_bytes()), self.spare_bank + index, 0)?;
            stale.remove(&(address, len));
            self.prefixes.insert((address, len));
        }
        stale
            .into_iter()
            .try_for_each(|(address, len)| trie.remove(&Key::new(len, address.to_be_bytes())))?;
        self.spare_bank = self.bank - self.spare_bank;
        Ok(())
    }

    fn map(&self, name: &str) -> Result<&MapData> {
        match self.ebpf.map(name) {
            Some(Map::Array(map) | Map::LpmTrie(map) | Map::XskMap(map)) => Ok(map),
            _ => bail!("the XDP program has no map {name}"),
        }
    }

    /// Loads the code over these maps. aya can neither bind a program to a port nor call a kernel
    /// function, so libbpf does this step.
    pub fn program(&self, features: XdpFeatures) -> Result<XdpProgram> {
        let mut object = aya_obj::Object::parse(&Vec::from(fecwire_xdp::OBJECT))?;
        let maps = std::mem::take(&mut object.maps);
        let fd = |name: &str| anyhow::Ok(self.map(name)?.fd().as_fd().as_raw_fd());
        let maps: Result<Vec<_>> =
            maps.iter().map(|(name, map)| Ok((&**name, fd(name)?, map))).collect();
        let text: HashSet<usize> = object.functions.keys().map(|&(section, _)| section).collect();
        object.relocate_maps(maps?.into_iter(), &text)?;
        let key = object.programs.get("steer").context("no program")?.function_key();
        let code = &mut object.functions.get_mut(&key).context("no code")?.instructions;
        resolve_calls(code, features)?;
        let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
        let mut options = sys::bpf_prog_load_opts {
            sz: size_of::<sys::bpf_prog_load_opts>() as _,
            expected_attach_type: sys::BPF_XDP,
            prog_flags: flag(features.multi_buffer, sys::BPF_F_XDP_HAS_FRAGS)
                | flag(features.tags_from.is_some(), sys::BPF_F_XDP_DEV_BOUND_ONLY),
            prog_ifindex: features.tags_from.unwrap_or(0),
            ..Default::default()
        };
        // SAFETY: all pointers outlive the call, and both crates' instructions are the kernel's.
        let fd = owned(unsafe {
            sys::bpf_prog_load(
                sys::BPF_PROG_TYPE_XDP,
                c"fecwire".as_ptr(),
                object.license.as_ptr(),
                code.as_ptr().cast(),
                code.len() as _,
                &mut options,
            )
        })?;
        Ok(XdpProgram { id: program_id(fd.as_fd())?, fd, features })
    }

    /// Sends a queue's steered frames to this socket.
    pub fn set_socket(&mut self, queue: usize, socket: BorrowedFd) -> Result<()> {
        let mut sockets: XskMap<_> = map_mut(&mut self.ebpf, "SOCKETS")?.try_into()?;
        Ok(sockets.set(queue as u32, socket, 0)?)
    }

    pub fn state(&self) -> Result<XdpState> {
        let len = const { NonZeroUsize::new(8 * WORDS).unwrap() };
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, disturbs no other.
        let start =
            unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, self.map("STATE")?.fd(), 0) }?;
        Ok(XdpState(start.cast()))
    }
}

fn map_mut<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Map> {
    ebpf.map_mut(name).with_context(|| format!("the XDP program has no map {name}"))
}

/// Points the calls that not every kernel has at their functions, or replaces them by a constant.
fn resolve_calls(code: &mut [bpf_insn], features: XdpFeatures) -> Result<()> {
    const CALL: u8 = 0x85;
    const SET_RESULT: u8 = 0xb7;
    const FRAME_LENGTH_CALL: i32 = sys::BPF_FUNC_xdp_get_buff_len as i32;
    for call in code.iter_mut().filter(|instruction| instruction.code == CALL) {
        match call.imm {
            VLAN_TAG_CALL if features.tags_from.is_some() => {
                let function = Btf::from_sys_fs()?
                    .id_by_type_name_kind("bpf_xdp_metadata_rx_vlan_tag", BtfKind::Func)?;
                call.set_src_reg(sys::BPF_PSEUDO_KFUNC_CALL as u8);
                call.imm = function as i32;
            }
            VLAN_TAG_CALL => {
                call.code = SET_RESULT;
                call.imm = -nix::libc::EOPNOTSUPP;
            }
            FRAME_LENGTH_CALL if !features.multi_buffer => {
                call.code = SET_RESULT;
                call.imm = 0;
            }
            _ => {}
        }
    }
    Ok(())
}

fn program_id(program: BorrowedFd) -> io::Result<u32> {
    let mut info = sys::bpf_prog_info::default();
    let mut len = size_of_val(&info) as u32;
    // SAFETY: the kernel writes at most `len` bytes, and `info` points to no further buffers.
    match unsafe { sys::bpf_prog_get_info_by_fd(program.as_raw_fd(), &mut info, &mut len) } {
        0 => Ok(info.id),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}
