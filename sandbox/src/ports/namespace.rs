//! Makes sockets in another process's network namespace.
#![expect(unsafe_code, reason = "only a process with one thread may join a user namespace, so this runs after a fork")]

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socket_with,
};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tokio::net::TcpSocket;

use crate::procfs::Proc;

/// An IPv4 socket, and an IPv6 one if there can be one. Blocks for the time of a fork.
pub(super) fn sockets_beside(process: &Proc) -> io::Result<Vec<TcpSocket>> {
    // From here on the open file is the namespace, whatever becomes of the process.
    let network = File::open(process.path("ns/net"))?;
    if is_ours(&network, "net")? {
        return Err(io::Error::other("the job has no network of its own"));
    }
    let owner = owner_of(&network)?;
    let owner = (!is_ours(&owner, "user")?).then_some(owner);

    let (ours, theirs) = UnixDatagram::pair()?;
    let mut helper = Command::new("/bin/sh");
    // SAFETY: the closure makes only system calls, on descriptors opened before the fork, and does not allocate.
    unsafe { helper.pre_exec(move || make_and_send(owner.as_ref(), &network, &theirs)) };
    helper.status()?;

    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut received = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut received, RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC)?;
    match received.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(sockets)) => {
            Ok(sockets.map(|socket| TcpSocket::from_std_stream(socket.into())).collect())
        }
        _ => Err(io::Error::other("no descriptor is free for a connection to the job")),
    }
}

/// Returns only to report an error: there is nothing to execute afterwards.
fn make_and_send(owner: Option<&File>, network: &File, channel: &UnixDatagram) -> io::Result<()> {
    if let Some(owner) = owner {
        move_into_link_name_space(owner.as_fd(), Some(LinkNameSpaceType::User))?;
    }
    move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network))?;
    let make = |family| socket_with(family, SocketType::STREAM, SocketFlags::NONBLOCK, None);
    let (v4, v6) = (make(AddressFamily::INET)?, make(AddressFamily::INET6));
    let both = [v4.as_fd(), v6.as_ref().unwrap_or(&v4).as_fd()];

    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut sent = SendAncillaryBuffer::new(&mut space);
    sent.push(SendAncillaryMessage::ScmRights(if v6.is_ok() { &both } else { &both[..1] }));
    sendmsg(channel, &[IoSlice::new(&[0])], &mut sent, SendFlags::empty())?;
    // SAFETY: this ends the copy without running any of the worker's exit handlers.
    unsafe { libc::_exit(0) }
}

/// The user namespace in which one must be privileged to join `namespace`.
fn owner_of(namespace: &File) -> io::Result<File> {
    // SAFETY: this request takes no argument.
    let owner = unsafe { libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_USERNS) };
    // SAFETY: the descriptor is new, and nothing else owns it.
    if owner < 0 { Err(io::Error::last_os_error()) } else { Ok(unsafe { File::from_raw_fd(owner) }) }
}

fn is_ours(namespace: &File, kind: &str) -> io::Result<bool> {
    let (theirs, ours) = (namespace.metadata()?, fs::metadata(format!("/proc/self/ns/{kind}"))?);
    Ok((theirs.dev(), theirs.ino()) == (ours.dev(), ours.ino()))
}
