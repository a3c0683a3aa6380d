//! The seccomp layer: the system calls that the fetcher may make. Any other fails as if the kernel lacked it, so that
//! a newer C library falls back on an older call where it would otherwise be killed.

use std::collections::BTreeMap;

use libc::{c_int, c_long};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

#[rustfmt::skip]
const WITH_ANY_ARGUMENTS: &[c_long] = &[
    // Open files and sockets. `listen` is left out.
    libc::SYS_read, libc::SYS_readv, libc::SYS_pread64, libc::SYS_write, libc::SYS_writev, libc::SYS_lseek,
    libc::SYS_close, libc::SYS_connect, libc::SYS_bind, libc::SYS_accept4, libc::SYS_shutdown, libc::SYS_recvfrom,
    libc::SYS_recvmsg, libc::SYS_getsockname, libc::SYS_getpeername, libc::SYS_getsockopt, libc::SYS_setsockopt,
    // Looking at files.
    libc::SYS_fstat, libc::SYS_newfstatat, libc::SYS_statx, libc::SYS_faccessat, libc::SYS_readlinkat,
    libc::SYS_getdents64,
    // Memory.
    libc::SYS_brk, libc::SYS_mmap, libc::SYS_munmap, libc::SYS_mremap, libc::SYS_mprotect, libc::SYS_madvise,
    // Waiting.
    libc::SYS_futex, libc::SYS_ppoll, libc::SYS_pselect6, libc::SYS_epoll_create1, libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait, libc::SYS_nanosleep, libc::SYS_clock_nanosleep, libc::SYS_sched_yield,
    libc::SYS_restart_syscall,
    // Its own threads and signals.
    libc::SYS_set_robust_list, libc::SYS_rseq, libc::SYS_sched_getaffinity, libc::SYS_sigaltstack,
    libc::SYS_rt_sigaction, libc::SYS_rt_sigprocmask, libc::SYS_rt_sigreturn, libc::SYS_exit, libc::SYS_exit_group,
    // Facts.
    libc::SYS_getpid, libc::SYS_gettid, libc::SYS_getuid, libc::SYS_geteuid, libc::SYS_getgid, libc::SYS_getegid,
    libc::SYS_uname, libc::SYS_getrandom, libc::SYS_clock_gettime, libc::SYS_gettimeofday,
];
#[cfg(target_arch = "x86_64")]
const OLDER_FORMS: &[c_long] =
    &[libc::SYS_stat, libc::SYS_lstat, libc::SYS_access, libc::SYS_readlink, libc::SYS_poll, libc::SYS_epoll_wait];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_FORMS: &[c_long] = &[];

/// An argument's position, a mask, and what the masked argument must be.
type Condition = (u8, c_int, c_int);
const WHOLE: c_int = -1;

pub fn filter_system_calls(allows_local_sockets: bool) -> Result<(), seccompiler::Error> {
    let mut rules: BTreeMap<c_long, Vec<SeccompRule>> =
        WITH_ANY_ARGUMENTS.iter().chain(OLDER_FORMS).map(|call| (*call, Vec::new())).collect();
    for (call, conditions) in with_some_arguments(allows_local_sockets) {
        rules.entry(call).or_default().push(rule(&conditions)?);
    }
    let refusal = SeccompAction::Errno(libc::ENOSYS as u32);
    let filter = SeccompFilter::new(rules, refusal, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?;
    seccompiler::apply_filter(&BpfProgram::try_from(filter)?)
}

/// A call is allowed if it meets all the conditions of one of its entries.
fn with_some_arguments(allows_local_sockets: bool) -> Vec<(c_long, Vec<Condition>)> {
    let writing = libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC;
    let mut allowed = vec![
        (libc::SYS_openat, vec![(2, writing, libc::O_RDONLY)]),
        #[cfg(target_arch = "x86_64")]
        (libc::SYS_open, vec![(1, writing, libc::O_RDONLY)]),
        // Threads, but no process.
        (libc::SYS_clone, vec![(0, libc::CLONE_THREAD, libc::CLONE_THREAD)]),
        (libc::SYS_tgkill, vec![(0, WHOLE, std::process::id() as c_int)]),
        (libc::SYS_prctl, vec![(0, WHOLE, libc::PR_SET_NAME)]),
        (libc::SYS_ioctl, vec![(1, WHOLE, libc::FIONREAD as c_int)]),
        (libc::SYS_ioctl, vec![(1, WHOLE, libc::FIONBIO as c_int)]),
        // For a name server like fe80::1%eth0.
        (libc::SYS_ioctl, vec![(1, WHOLE, libc::SIOCGIFINDEX as c_int)]),
        // `O_ASYNC` would have the kernel send signals.
        (libc::SYS_fcntl, vec![(1, WHOLE, libc::F_SETFL), (2, libc::O_ASYNC, 0)]),
        // Fast Open connects where Landlock does not look.
        (libc::SYS_sendto, vec![(3, libc::MSG_FASTOPEN, 0)]),
        (libc::SYS_sendmsg, vec![(2, libc::MSG_FASTOPEN, 0)]),
        (libc::SYS_sendmmsg, vec![(3, libc::MSG_FASTOPEN, 0)]),
        // The C library asks which addresses the host has.
        (libc::SYS_socket, vec![(0, WHOLE, libc::AF_NETLINK), (2, WHOLE, libc::NETLINK_ROUTE)]),
    ];
    for command in [libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_DUPFD_CLOEXEC] {
        allowed.push((libc::SYS_fcntl, vec![(1, WHOLE, command)]));
    }
    let without_flags = !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
    // No other protocol, since Landlock knows only these two.
    for (kind, protocol) in [(libc::SOCK_STREAM, libc::IPPROTO_TCP), (libc::SOCK_DGRAM, libc::IPPROTO_UDP)] {
        for family in [libc::AF_INET, libc::AF_INET6] {
            let socket = |protocol| vec![(0, WHOLE, family), (1, without_flags, kind), (2, WHOLE, protocol)];
            allowed.extend([(libc::SYS_socket, socket(0)), (libc::SYS_socket, socket(protocol))]);
        }
    }
    if allows_local_sockets {
        allowed.push((libc::SYS_socket, vec![(0, WHOLE, libc::AF_UNIX), (1, without_flags, libc::SOCK_STREAM)]));
    }
    allowed
}

fn rule(conditions: &[Condition]) -> Result<SeccompRule, BackendError> {
    let widened = |value: c_int| u64::from(value.cast_unsigned());
    let condition = |&(position, mask, value): &Condition| {
        SeccompCondition::new(position, SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(widened(mask)), widened(value))
    };
    SeccompRule::new(conditions.iter().map(condition).collect::<Result<_, _>>()?)
}
