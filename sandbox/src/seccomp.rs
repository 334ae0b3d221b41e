//! The system calls that a confined program is refused.
//!
//! The filter names what is refused rather than what is allowed, since jobs are arbitrary programs. Calls newer than
//! the list look unimplemented, which C libraries are prepared for.

use std::collections::BTreeMap;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, sock_filter,
};
use serde_json::{Value, json};

macro_rules! calls {
    ($($call:ident)*) => { &[$((stringify!($call), libc::$call)),*] };
}

const REFUSED: &[(&str, i64)] = calls!(
    // Namespaces and mounts.
    SYS_unshare SYS_setns SYS_mount SYS_umount2 SYS_pivot_root SYS_chroot SYS_open_tree SYS_move_mount SYS_fsopen
    SYS_fsconfig SYS_fsmount SYS_fspick SYS_mount_setattr SYS_open_by_handle_at SYS_name_to_handle_at
    // Keyrings, which no namespace separates.
    SYS_add_key SYS_request_key SYS_keyctl
    // Large interfaces with a long record of holes.
    SYS_bpf SYS_perf_event_open SYS_userfaultfd SYS_fanotify_init
    SYS_io_uring_setup SYS_io_uring_enter SYS_io_uring_register
    // Reaching into other processes.
    SYS_ptrace SYS_process_vm_readv SYS_process_vm_writev SYS_process_madvise SYS_pidfd_getfd SYS_kcmp
    // Running the machine.
    SYS_init_module SYS_finit_module SYS_delete_module SYS_kexec_load SYS_kexec_file_load SYS_reboot SYS_swapon
    SYS_swapoff SYS_acct SYS_quotactl SYS_syslog SYS_vhangup SYS_settimeofday SYS_clock_settime SYS_lookup_dcookie
);

#[cfg(target_arch = "x86_64")]
const REFUSED_HERE: &[(&str, i64)] = calls!(SYS_iopl SYS_ioperm SYS_modify_ldt SYS_uselib);
#[cfg(not(target_arch = "x86_64"))]
const REFUSED_HERE: &[(&str, i64)] = &[];

const NAMESPACES: [i32; 7] = [
    libc::CLONE_NEWUSER,
    libc::CLONE_NEWNS,
    libc::CLONE_NEWNET,
    libc::CLONE_NEWPID,
    libc::CLONE_NEWIPC,
    libc::CLONE_NEWUTS,
    libc::CLONE_NEWCGROUP,
];

/// Others load rarely used protocols into the kernel, and `AF_VSOCK` leads out of a network namespace.
const FAMILIES: [i32; 4] = [libc::AF_UNIX, libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK];

/// The number after `fchmodat2`, the same on every architecture. It also lies below all of the x32 ABI.
const FIRST_UNKNOWN: u32 = 453;

/// The filter as bubblewrap reads it. A call through a foreign ABI, such as 32-bit x86, kills the process.
pub(crate) fn compiled() -> Result<Vec<u8>, BackendError> {
    let argument = |index, test, value: u64| SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value);
    let has_flag = |flag: u64| SeccompRule::new(vec![argument(0, SeccompCmpOp::MaskedEq(flag), flag)?]);
    let is_request = |request: u64| SeccompRule::new(vec![argument(1, SeccompCmpOp::Eq, request)?]);
    let other_family = FAMILIES.map(|family| argument(0, SeccompCmpOp::Ne, family as u64));
    let other_family = SeccompRule::new(other_family.into_iter().collect::<Result<_, _>>()?)?;

    let mut rules: BTreeMap<_, _> = REFUSED.iter().chain(REFUSED_HERE).map(|&(_, call)| (call, Vec::new())).collect();
    rules.insert(libc::SYS_clone, NAMESPACES.iter().map(|&flag| has_flag(flag as u64)).collect::<Result<_, _>>()?);
    // These two type into a terminal. Every other request passes, as a GPU's driver needs.
    rules.insert(libc::SYS_ioctl, vec![is_request(libc::TIOCSTI as _)?, is_request(libc::TIOCLINUX as _)?]);
    rules.insert(libc::SYS_socket, vec![other_family.clone()]);
    rules.insert(libc::SYS_socketpair, vec![other_family]);
    let (refusal, architecture) = (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH.try_into()?);
    let filter = BpfProgram::try_from(SeccompFilter::new(rules, SeccompAction::Allow, refusal, architecture)?)?;

    let bytes =
        |step: &sock_filter| [&step.code.to_ne_bytes()[..], &[step.jt, step.jf], &step.k.to_ne_bytes()].concat();
    Ok(unimplemented_calls().iter().chain(&filter).flat_map(bytes).collect())
}

/// What seccompiler cannot say: a range of calls, and a second kind of refusal. `clone3` keeps its flags where a
/// filter cannot read them, and C libraries fall back to `clone` when it is missing.
fn unimplemented_calls() -> [sock_filter; 4] {
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JGE | libc::BPF_K, FIRST_UNKNOWN, 1, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, libc::SYS_clone3 as u32, 0, 1),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0, 0),
    ]
}

/// The same refusals as a profile for Podman, whose own lets a container make namespaces and mounts.
pub(crate) fn profile() -> Value {
    let refuse = |names: &[&str], errno: i32, args: &[Value]| json!({ "names": names, "action": "SCMP_ACT_ERRNO", "errnoRet": errno, "args": args });
    let names: Vec<_> = REFUSED.iter().chain(REFUSED_HERE).map(|(name, _)| name.trim_start_matches("SYS_")).collect();
    let mut rules = vec![refuse(&names, libc::EPERM, &[]), refuse(&["clone3"], libc::ENOSYS, &[])];
    // A masked comparison also ignores the upper half of the register, as the kernel does.
    let mut refuse_if = |call, index: u8, mask: u32, value: u32| {
        let test = json!({ "index": index, "value": mask, "valueTwo": value, "op": "SCMP_CMP_MASKED_EQ" });
        rules.push(refuse(&[call], libc::EPERM, &[test]));
    };
    for flag in NAMESPACES {
        refuse_if("clone", 0, flag as u32, flag as u32);
    }
    for request in [libc::TIOCSTI, libc::TIOCLINUX] {
        refuse_if("ioctl", 1, u32::MAX, request as u32);
    }
    // A profile cannot say "none of these", so it counts past the last family that there is.
    for family in (0..64).filter(|family| !FAMILIES.contains(family)) {
        refuse_if("socket", 0, u32::MAX, family as u32);
        refuse_if("socketpair", 0, u32::MAX, family as u32);
    }
    json!({ "defaultAction": "SCMP_ACT_ALLOW", "syscalls": rules })
}
