//! Users and groups. Every look-up asks the name service, and so may block for minutes.

use std::ffi::CString;

use nix::errno::Errno;
use nix::unistd::{self, Gid, Group, Uid, User};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub uid: libc::uid_t,
    pub gid: libc::gid_t,
    groups: Vec<libc::gid_t>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unknown {
    #[error("there is no user '{0}'")]
    User(String),
    #[error("there is no group '{0}'")]
    Group(String),
    #[error("the name service fails when asked about '{name}': {}", errno.desc())]
    Unanswered { name: String, errno: Errno },
}

/// getpwnam(3) lists several errors that may mean no more than "not found".
fn found<T>(name: &str, answer: nix::Result<Option<T>>) -> Result<Option<T>, Unknown> {
    match answer {
        Err(Errno::ENOENT | Errno::ESRCH | Errno::EBADF | Errno::EPERM) => Ok(None),
        answer => answer.map_err(|errno| Unknown::Unanswered { name: name.to_owned(), errno }),
    }
}

impl Account {
    pub fn look_up(user: &str, group: Option<&str>) -> Result<Account, Unknown> {
        let entry = found(user, User::from_name(user))?.ok_or_else(|| Unknown::User(user.to_owned()))?;
        let gid = match group {
            Some(name) => found(name, Group::from_name(name))?.ok_or_else(|| Unknown::Group(name.to_owned()))?.gid,
            None => entry.gid,
        };
        let listed = CString::new(user).ok().and_then(|name| unistd::getgrouplist(&name, gid).ok());
        let groups = listed.unwrap_or(vec![gid]).into_iter().map(Gid::as_raw).collect();
        Ok(Account { uid: entry.uid.as_raw(), gid: gid.as_raw(), groups })
    }

    /// Makes this process the user's for good. It does not allocate, so a forked child may call it.
    pub(super) fn assume(&self) -> nix::Result<()> {
        // SAFETY: the pointer and length are those of a live vector.
        Errno::result(unsafe { libc::setgroups(self.groups.len(), self.groups.as_ptr()) })?;
        unistd::setgid(Gid::from_raw(self.gid))?;
        unistd::setuid(Uid::from_raw(self.uid))
    }
}
