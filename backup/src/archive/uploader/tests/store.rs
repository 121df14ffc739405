//! A store that is slow, fails before or after a request takes effect, and lists in pages. A request that has been
//! sent takes effect even if its sender is killed. The store also notes each write and deletion that is forbidden.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, memory::InMemory,
    path::Path,
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::archive::{Kind, Object, Timeline, TimelineId};

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The shares of the requests that fail, and that take seconds.
    pub failing: f32,
    pub slow: f32,
    /// The most objects in one page of a listing.
    pub page: Option<usize>,
}

#[derive(Default)]
pub struct Store {
    /// The objects, without any faults.
    pub memory: Arc<InMemory>,
    pub state: Mutex<State>,
    /// It is cancelled at the step `kill_at`.
    pub kill: CancellationToken,
    /// Each request and each listing that is under way holds a copy.
    requests: Arc<()>,
    listings: Arc<()>,
    /// It is set if the run is to be printed.
    told_since: Option<Instant>,
}

#[derive(Default)]
pub struct State {
    pub rng: Rng,
    pub faults: Faults,
    pub steps: u64,
    pub kill_at: Option<u64>,
    pub timelines: BTreeMap<TimelineId, Timeline>,
    pub writes: usize,
    pub deletions: usize,
    /// Every snapshot that was ever stored.
    pub snapshots: BTreeSet<(TimelineId, Object)>,
    /// The snapshots that a listing may have missed although it saw a later one.
    easily_missed: BTreeSet<(TimelineId, Object)>,
    pub violations: Vec<String>,
}

fn parse(path: &Path) -> (TimelineId, Object) {
    let mut names = path.as_ref().rsplit('/');
    let object = names.next().and_then(Object::parse);
    names.next().and_then(TimelineId::parse).zip(object).expect("it is an object of an archive")
}

impl Store {
    pub fn new(tells: bool) -> Self {
        Self { told_since: tells.then(Instant::now), ..Self::default() }
    }

    pub fn tell(&self, what: fmt::Arguments) {
        self.told_since.iter().for_each(|start| println!("{:7.3} {what}", start.elapsed().as_secs_f32()));
    }

    pub fn is_quiet(&self) -> bool {
        Arc::strong_count(&self.requests) == 1
    }

    pub async fn write(&self, path: &Path, payload: PutPayload) -> Result<PutResult> {
        let (id, object) = parse(path);
        self.tell(format_args!("writes {path}"));
        let result = self.memory.put(path, payload).await;
        let mut state = self.state.lock();
        state.writes += 1;
        state.timelines.entry(id).or_insert(Timeline::new(id)).objects.insert(object, 0);
        if object.is_snapshot() {
            let is_overtaken = state.snapshots.iter().any(|&later| later.0 == id && later.1 > object);
            if is_overtaken || Arc::strong_count(&self.listings) > 1 {
                state.easily_missed.insert((id, object));
            }
            state.snapshots.insert((id, object));
        }
        result
    }

    async fn delete(&self, path: &Path) -> Result<()> {
        let (id, object) = parse(path);
        self.tell(format_args!("deletes {path}"));
        self.memory.delete(path).await?;
        let State { timelines, easily_missed, violations, deletions, .. } = &mut *self.state.lock();
        *deletions += 1;
        let objects = &mut timelines.get_mut(&id).unwrap().objects;
        let needs_it = |other: &&Object| {
            other.is_snapshot()
                && other.position() < object.position()
                && !easily_missed.contains(&(id, **other))
        };
        if let (Some(_), Kind::Log { .. }) = (objects.remove(&object), object.kind)
            && let Some(snapshot) = objects.keys().find(needs_it)
        {
            violations.push(format!("hole: {path} was deleted before {}", snapshot.name()));
        }
        Ok(())
    }

    async fn step(&self) {
        let is_fatal = {
            let mut state = self.state.lock();
            state.steps += 1;
            state.kill_at == Some(state.steps)
        };
        if is_fatal {
            self.kill.cancel();
            tokio::task::yield_now().await;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Failure {
    RequestLost,
    AnswerLost,
    /// The caller is told at once, and the request takes effect later.
    GivenUp,
}

fn failure() -> Error {
    Error::Generic { store: "the model", source: "it has failed".into() }
}

/// The store as one group uses it.
#[derive(Clone)]
pub struct Client {
    pub store: Arc<Store>,
    pub owner: u64,
}

impl Client {
    async fn request<T: Send + 'static>(
        &self,
        effect: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.store.step().await;
        let (there, back, fate) = {
            let State { rng, faults, .. } = &mut *self.store.state.lock();
            let mut delay = || {
                let longest = if rng.f32() < faults.slow { 3000 } else { 40 };
                Duration::from_millis(rng.u64(..longest))
            };
            let (there, back) = (delay(), delay());
            let fate = rng.choice([Failure::RequestLost, Failure::AnswerLost, Failure::GivenUp]);
            (there, back, fate.filter(|_| rng.f32() < faults.failing))
        };
        let under_way = self.store.requests.clone();
        let sent = tokio::spawn(async move {
            sleep(there).await;
            drop(under_way);
            if fate == Some(Failure::RequestLost) { Err(failure()) } else { effect.await }
        });
        self.store.step().await;
        if fate == Some(Failure::GivenUp) {
            return Err(failure());
        }
        let outcome = sent.await.unwrap();
        sleep(back).await;
        if fate.is_some() { Err(failure()) } else { outcome }
    }

    fn check_owner(&self, path: &Path) {
        if parse(path).0.owner != self.owner {
            self.store.state.lock().violations.push(format!("owner: another group has touched {path}"));
        }
    }

    /// The page that follows `offset`, and whether it is the last.
    async fn page(&self, prefix: Option<Path>, offset: Path) -> Result<(Vec<ObjectMeta>, bool)> {
        let store = self.store.clone();
        self.request(async move {
            let size = store.state.lock().faults.page.unwrap_or(1000);
            let page: Vec<_> =
                store.memory.list_with_offset(prefix.as_ref(), &offset).take(size).try_collect().await?;
            store.tell(format_args!("lists {} objects after {offset}", page.len()));
            let is_last = page.len() < size;
            Ok((page, is_last))
        })
        .await
    }
}

#[async_trait::async_trait]
impl ObjectStore for Client {
    async fn put_opts(&self, path: &Path, payload: PutPayload, _: PutOptions) -> Result<PutResult> {
        self.check_owner(path);
        let (store, path) = (self.store.clone(), path.clone());
        self.request(async move { store.write(&path, payload).await }).await
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        unreachable!("the model's snapshots are small")
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let (store, path) = (self.store.clone(), path.clone());
        self.request(async move { store.memory.get_opts(&path, options).await }).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |path: Path| {
            client.check_owner(&path);
            let (client, store) = (client.clone(), client.store.clone());
            async move { client.request(async move { store.delete(&path).await.map(|()| path) }).await }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let start = (self.clone(), prefix.cloned(), Some(Path::default()), self.store.listings.clone());
        let pages = stream::try_unfold(start, |(client, prefix, offset, under_way)| async move {
            let Some(offset) = offset else { return Ok::<_, Error>(None) };
            let (page, is_last) = client.page(prefix.clone(), offset).await?;
            let offset = page.last().filter(|_| !is_last).map(|last| last.location.clone());
            Ok(Some((stream::iter(page).map(Ok), (client, prefix, offset, under_way))))
        });
        pages.try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let (store, prefix, _under_way) = (self.store.clone(), prefix.cloned(), self.store.listings.clone());
        self.request(async move { store.memory.list_with_delimiter(prefix.as_ref()).await }).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        unreachable!("an archive copies nothing")
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the store of the group {}", self.owner)
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
