//! What the kernel tells about this machine and its processes.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use tyler_lab::Process;

/// The hardware, and how busy it is before the run.
pub fn describe() -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let load = fs::read_to_string("/proc/loadavg")?;
    let load = load.split(' ').next().unwrap_or_default();
    Ok(format!("{model}, {} cores, Linux {}, load average {load}", cores()?, kernel.trim()))
}

pub fn cores() -> Result<usize> {
    Ok(thread::available_parallelism()?.get())
}

/// The time that the living threads of a process and its children have spent on a core, in user space and in the kernel.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    let mut total = Duration::ZERO;
    let ids = [process.id()].into_iter().chain(process.children()?);
    let threads = ids.map(|id| fs::read_dir(format!("/proc/{id}/task"))).collect::<Result<Vec<_>, _>>()?;
    for thread in threads.into_iter().flatten() {
        // A thread may end between the listing and the read.
        let Ok(counters) = fs::read_to_string(thread?.path().join("schedstat")) else { continue };
        total += Duration::from_nanos(counters.split(' ').next().unwrap_or_default().parse()?);
    }
    Some(total).filter(|total| !total.is_zero()).context("no CPU time in /proc: the kernel needs CONFIG_SCHED_INFO")
}
