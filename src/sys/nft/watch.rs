//! Hears of other programs' changes to one table.

use std::io;
use std::os::fd::RawFd;

use super::message::NFPROTO_INET;
use super::numbers::*;
use crate::sys::netlink::{Attributes, NETFILTER_HEADER, Netlink, netfilter_kind, replies};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Heard {
    Nothing,
    /// Some events were lost, as happens to those of a large transaction.
    Overrun,
    Change,
}

pub struct Watch {
    netlink: Netlink,
    /// The port of the socket whose changes are this program's.
    own_port: u32,
    pub heard: Heard,
}

impl Watch {
    pub fn open(own_port: u32) -> io::Result<Watch> {
        let netlink = Netlink::netfilter()?;
        netlink.subscribe(libc::NFNLGRP_NFTABLES as u32, true)?;
        Ok(Watch { netlink, own_port, heard: Heard::Nothing })
    }

    pub fn fd(&self) -> RawFd {
        self.netlink.fd()
    }

    /// Takes what is waiting into `heard`.
    pub fn listen(&mut self, table: &str) {
        loop {
            match self.netlink.receive() {
                Ok(Some(datagram)) => {
                    let mut foreign = replies(datagram).filter(|event| event.port != self.own_port);
                    if foreign.any(|event| is_about(event.kind, event.body, table)) {
                        self.heard = Heard::Change;
                    }
                }
                Ok(None) => return,
                Err(error) => {
                    if self.heard == Heard::Nothing {
                        self.heard = Heard::Overrun;
                    }
                    if error.raw_os_error() != Some(libc::ENOBUFS) {
                        return;
                    }
                }
            }
        }
    }
}

fn is_about(kind: u16, body: &[u8], table: &str) -> bool {
    kind != netfilter_kind(NFNL_SUBSYS_NFTABLES, NFT_MSG_NEWGEN)
        && body.first() == Some(&NFPROTO_INET)
        && Attributes::after(body, NETFILTER_HEADER).text(NFTA_TABLE_NAME).is_some_and(|name| name == table)
}
