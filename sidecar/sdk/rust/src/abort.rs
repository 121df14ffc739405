//! Reports a crash in a program that is built with `panic = "abort"`. In any other, this does nothing.
//!
//! There no panic can be caught, and the process ends as soon as the panic hook returns. So a hook does the
//! reporting. It cannot use the replica's stream, whose task is the one that is panicking. It attaches again
//! from a thread of its own, as the same client, and sends the crash in its first message.

use std::{
    cell::{Cell, RefCell},
    io::{self, Write},
    panic::{self, PanicHookInfo},
    sync::{Arc, Once},
    thread,
};

use frappe_api::v1::AttachRequest;
use tokio::time::timeout;
use tokio_stream::StreamExt;

use crate::{
    crash::{Crash, Place, REPORT_TIMEOUT},
    sidecar,
};

const PANICS_ABORT: bool = cfg!(panic = "abort");

/// All that it takes to attach again.
pub(crate) struct Greeting {
    pub endpoint: String,
    pub message: AttachRequest,
}

thread_local! {
    /// Of the replica whose steps this thread has last carried out.
    static GREETING: RefCell<Option<Arc<Greeting>>> = const { RefCell::new(None) };
    /// Set only while the app's code runs.
    static PLACE: Cell<Option<Place>> = const { Cell::new(None) };
}

/// Says for which replica this thread is about to carry out a step.
pub(crate) fn prepare(greeting: &Arc<Greeting>) {
    static HOOK: Once = Once::new();
    if PANICS_ABORT {
        HOOK.call_once(|| {
            let earlier = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                earlier(panic);
                on_panic(panic);
            }));
        });
        GREETING.set(Some(greeting.clone()));
    }
}

/// Runs the app's code, so that the hook knows its place.
pub(crate) fn at<T>(place: Place, act: impl FnOnce() -> T) -> T {
    if !PANICS_ABORT {
        return act();
    }
    PLACE.set(Some(place));
    let value = act();
    PLACE.set(None);
    value
}

fn on_panic(panic: &PanicHookInfo<'_>) {
    let Some(place) = PLACE.take() else { return };
    let crash = Crash::of_panic(place, panic.payload());
    // The app will never see this as an error, so it is printed here.
    drop(writeln!(io::stderr(), "{crash}"));
    let Some((report, greeting)) = crash.report().zip(GREETING.take()) else { return };
    let message = AttachRequest { crash: Some(report), ..greeting.message.clone() };
    let reporter = thread::Builder::new().spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
        runtime.block_on(async { timeout(REPORT_TIMEOUT, send(&greeting.endpoint, message)).await.ok()? })
    });
    drop(reporter.map(thread::JoinHandle::join));
}

/// Returns when the stream ends. Nothing can be done about a failure.
async fn send(endpoint: &str, message: AttachRequest) -> Option<()> {
    let messages = tokio_stream::once(message).chain(tokio_stream::pending());
    let mut responses = sidecar::client(endpoint).ok()?.attach(messages).await.ok()?.into_inner();
    while responses.message().await.ok()?.is_some() {}
    Some(())
}
