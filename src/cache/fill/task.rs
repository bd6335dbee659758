//! The task of one fill: opens the source, decides storability, and transfers the body.

use std::pin::pin;
use std::sync::Arc;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::oneshot;

use super::body_transfer::{BodyTransfer, PendingChecks};
use super::buffer::Fill;
use super::context::FillContext;
use super::endless_stream::EndlessStreamCheck;
use super::fill_head::FillHead;
use super::job::{FillJob, FillSpec};
use super::registry::FillJoinResult;
use super::sink::StoreSink;
use super::source_list::SourceList;
use super::token_scan::TokenScanner;
use super::{
    admission, anonymous_probe, contention_retry, etag_alias, growing_object, media_check,
    restriction,
};
use crate::cache::header_check::HeaderProbe;
use crate::cache::request::{ObjectRequest, Requester};
use crate::http::failure::Failure;
use crate::http::{Head, RangeSpec, SharingScope};

/// Collapses `request` onto a fill that will deliver the start of `range_spec`, or starts one.
///
/// `generation` is the store's generation at the caller's lookup, and detects a fill that has
/// completed since then. With `None`, no fill is joined.
pub(in crate::cache) fn join_or_start_fill(
    context: &Arc<FillContext>,
    request: &Arc<ObjectRequest>,
    range_spec: RangeSpec,
    spec: FillSpec,
    generation: Option<u64>,
    is_usable: impl Fn(&FillHead) -> bool,
) -> Result<FillJoinResult, Failure> {
    let is_personal = request.is_personal() || context.hit_for_miss.get(request.key()).is_some();
    let sources = SourceList::new(&context.cluster, &context.coordinator, request, is_personal);
    let try_join = |fills: &[Arc<Fill>]| {
        let generation = generation?;
        // A sibling must not join a fill that waits on a sibling: the two nodes could deadlock.
        let is_sibling = matches!(request.requester, Requester::Sibling { .. });
        for fill in fills.iter().filter(|fill| fill.name == *request.name()) {
            if fill.is_finishing() {
                return Some(FillJoinResult::Retry(Some(fill.clone())));
            }
            let may_join = !(is_personal || is_sibling && fill.waits_on_sibling());
            if may_join && let Some(reader) = fill.try_add_reader(range_spec, &is_usable) {
                tracing::debug!(request = %request.context.id, path = request.path(), "collapsed onto a fill");
                return Some(FillJoinResult::Joined(reader));
            }
        }
        let has_changed = context.store.get_generation(request.key()) != generation;
        has_changed.then_some(FillJoinResult::Retry(None))
    };
    let has_sibling = sources.sibling.is_some();
    let result =
        context.fills.join_or_insert_fill(request, spec.range_spec, has_sibling, try_join)?;
    if let FillJoinResult::Started(reader) = &result {
        let (context, request, fill) = (context.clone(), request.clone(), reader.fill().clone());
        tokio::spawn(run_fill(FillJob { context, request, fill, spec }, sources));
    }
    Ok(result)
}

async fn run_fill(job: FillJob, sources: SourceList) {
    let mut header_probe = None;
    transfer_response(&job, sources, &mut header_probe).await;
    if let Some((probe, head)) = header_probe {
        let store = job.context.store.clone();
        // Close the fill first, so that requests waiting for it do not also wait for the probe.
        drop(job);
        probe.lift_restriction(&store, &head).await;
    }
}

/// Runs the fill. Sets `header_probe` if the response is restricted until that probe finishes.
async fn transfer_response(
    job: &FillJob,
    sources: SourceList,
    header_probe: &mut Option<(Arc<HeaderProbe>, Arc<Head>)>,
) {
    let FillJob { context, request, fill, .. } = job;
    let rules = &*context.rules;
    let open = async {
        let (opened, guard) = contention_retry::open_source_with_retry(job, sources).await;
        let mut response = opened?;
        context.fills.record_response(fill);
        media_check::verify_media(&context.store, rules, request, &mut response).await;
        Ok((response, guard))
    };
    let opened = fill.await_upstream(pin!(open)).await;
    let (mut response, _guard) = match opened.flatten() {
        Ok(opened) => opened,
        Err(failure) => return fill.publish_head(Err(failure)),
    };
    let fill_head = &mut response.fill_head;
    let endless_check =
        EndlessStreamCheck::start_check(&context.body_digests, rules, request, fill_head);
    let may_grow = growing_object::may_grow(request, &fill_head.head, fill_head.head.length);
    if may_grow {
        fill_head.head_mut().freshness.expire();
    }
    let token_scanner = TokenScanner::start_scan(request, fill_head);
    let needs_probe = anonymous_probe::restrict_credentialed_response(job, &mut response);
    let (open_sender, open_receiver) = oneshot::channel();
    *header_probe = restriction::apply_restriction(job, &mut response, open_receiver)
        .map(|probe| (probe, response.fill_head.head.clone()));
    let fill_head = Arc::new(response.fill_head.clone());
    // One cross-site request without credentials serves as both anonymous and header probe.
    let header_probe_sender = (needs_probe && !open_sender.is_closed()).then_some(open_sender);
    if needs_probe {
        let guard = context.prefetch_backoff.register_background_request(request);
        let probe_task = anonymous_probe::run_probe(
            context.clone(),
            request.clone(),
            fill_head.clone(),
            fill.create_reader(),
            header_probe_sender.map(|sender| (sender, fill.create_reader())),
        );
        tokio::spawn(async move {
            probe_task.await;
            drop(guard);
        });
    }
    let may_be_etag_alias = etag_alias::detect_etag_alias(job, &fill_head).await;
    let may_store = admission::invalidate_outdated_copy(job, &fill_head).await;
    admission::record_sharing(job, &fill_head);
    let tier = admission::admit_response(job, &fill_head.head, response.sibling.estimate);
    // RFC 9112, section 8 lets a connection close delimit a body, but that could truncate video.
    let is_document = !fill_head.is_video
        && fill_head.head.headers.contains_key(CONTENT_TYPE)
        && fill_head.head.freshness.explicit;
    let storable = may_store
        && (fill_head.delimited || is_document)
        && !request.no_store
        && !request.is_per_request(&fill_head.head)
        && !may_grow
        && fill_head.head.sharing >= SharingScope::Shared;
    if fill_head.status == StatusCode::NOT_MODIFIED && job.spec.revalidate {
        // The viewer waits for `refresh_head`, so its next request is a hit, unless a probe runs.
        if needs_probe {
            fill.publish_head(Ok(fill_head.clone()));
        }
        if storable && fill_head.share_check.public.wait().await && !fill.is_cancelled() {
            context.store.refresh_head(fill_head.head.clone()).await;
        }
        return fill.publish_head(Ok(fill_head));
    }
    fill.publish_head(Ok(fill_head.clone()));

    let sink = storable.then(|| StoreSink::new(job, fill_head.head.clone(), &fill_head.span, tier));
    let pending_checks = PendingChecks { token_scanner, endless_check, may_be_etag_alias };
    BodyTransfer::new(job, fill_head, response, sink, pending_checks).run().await;
}
