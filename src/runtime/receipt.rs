//! Tells when several threads have all done their share of something.

use std::sync::{Arc, Mutex};

type Callback = Box<dyn FnOnce() + Send>;

/// Each thread holds a copy while it works. The callback runs when the last copy is dropped.
///
/// A thread that ends drops its copy too, so a receipt suits a wait and never an answer to an operator.
#[derive(Clone)]
pub struct Receipt {
    _pending: Arc<Pending>,
}

struct Pending(Mutex<Option<Callback>>);

impl Receipt {
    pub fn new(done: impl FnOnce() + Send + 'static) -> Receipt {
        Receipt { _pending: Arc::new(Pending(Mutex::new(Some(Box::new(done))))) }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if let Ok(callback) = self.0.get_mut()
            && let Some(done) = callback.take()
        {
            done();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_is_done_only_when_every_copy_is_gone() {
        let (sender, done) = std::sync::mpsc::channel();
        let receipt = Receipt::new(move || sender.send(()).unwrap());
        let copy = receipt.clone();
        drop(receipt);
        assert!(done.try_recv().is_err());
        drop(copy);
        assert!(done.try_recv().is_ok());
    }
}
