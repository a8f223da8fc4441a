//! All the files that one command writes.

use std::path::Path;
use std::sync::Arc;

use super::{Existing, FileFormat, Urgency, Writer};
use crate::base::error::{Error, Result};
use crate::endpoint::Notice;

#[derive(Clone)]
pub(crate) struct Writers {
    existing: Existing,
    urgency: Urgency,
    all: Vec<Writer>,
}

impl Writers {
    pub fn new(existing: Existing, urgency: Urgency) -> Self {
        Self { existing, urgency, all: Vec::new() }
    }

    pub fn create(&mut self, path: &Path, format: Arc<dyn FileFormat>) -> Result<Writer> {
        let writer = Writer::create(path, format, self.existing, self.urgency)?;
        self.all.retain(|writer| !writer.is_spent());
        self.all.push(writer.clone());
        Ok(writer)
    }

    pub fn reopen(&self) {
        self.all.iter().for_each(Writer::reopen);
    }

    pub fn take_notices(&self) -> impl Iterator<Item = Notice> {
        self.all.iter().flat_map(Writer::take_notices)
    }

    /// Returns an error for each file that is not complete.
    pub fn close(&self) -> Vec<Error> {
        self.all.iter().filter_map(|writer| writer.close().err()).collect()
    }
}
