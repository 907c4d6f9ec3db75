"""The formats that are detected automatically, as data for the readers of text, JSON, pairs and columns."""

from dataclasses import dataclass

from flowgauge.io.logs.fields import Format

# Text is declared as nginx's log_format would. `$any` may hold spaces, and a line may end in `$size`.
_CLF = '[$time_local] "$request" $status $size "$http_referer" "$http_user_agent"$extra'
_HAPROXY = "$remote_addr [$time_local] $frontend $backend $timers $status "
_ENVOY = '[$time_iso8601] "$request" $status $any "'
_ENVOY_HEADERS = '$http_x_forwarded_for" "$http_user_agent" "$id" "$host"'
_AWS = '$time_iso8601 $balancer $remote_addr $target $_ $_ $_ $status $_ $received $size "$request" "$http_user_agent"'
_NPM = '$status - $request_method $scheme $host "$request_uri" [Client $remote_addr] $any] '
_NPM += '"$http_user_agent" "$http_referer"'
_S3 = '$_ $host [$time_local] $remote_addr $_ $_ $_ $_ "$request" $status $any "$http_referer" "$http_user_agent"'

_NPM_FORMAT = Format(name="Nginx Proxy Manager", escapes="backslash")
COMBINED = Format(name="common or combined", escapes="backslash")
_HAPROXY_FORMAT = Format(name="HAProxy", escapes="hash", has_port=True)

TEXT_FORMATS = (
    (COMBINED, f"$remote_addr - $remote_user {_CLF}"),
    (
        Format(name="common or combined, with a virtual host", escapes="backslash"),
        f"$host $remote_addr - $remote_user {_CLF}",
    ),
    (COMBINED, f"$remote_addr $identity $user {_CLF}"),
    (_HAPROXY_FORMAT, _HAPROXY + '$any {$captures}$any"$request"'),
    (_HAPROXY_FORMAT, _HAPROXY + '$any "$request"'),
    (
        Format(name="Istio", escapes="backslash"),
        f'{_ENVOY}$any" $in $out $took $waited "{_ENVOY_HEADERS} "$upstream" $cluster $_ $_ $remote_addr $sni',
    ),
    (Format(name="Envoy", escapes="backslash"), _ENVOY + _ENVOY_HEADERS),
    (Format(name="AWS ALB", escapes="backslash", has_port=True), f"$type {_AWS}"),
    (Format(name="AWS classic ELB", escapes="backslash", has_port=True), _AWS),
    (_NPM_FORMAT, f"[$time_local] {_NPM}"),
    (_NPM_FORMAT, f"[$time_local] $cache $upstream_status {_NPM}"),
    (Format(name="Amazon S3"), _S3),
    (Format(name="console output", utc=True), "$time\t$_\t$_\thandled request\t$line"),
)


@dataclass(frozen=True)
class Vocabulary:
    """The names of a format's JSON keys or columns. Case and punctuation do not matter, and the first is preferred.

    A `signature` is a name that only this format has. Its `visitor` names identify it too. Its `event` names count
    only where it has been identified, and so do all the names of an `exclusive` one, which may mean something else.
    """

    format: Format
    names: dict[str, str]
    exclusive: bool = False


_AZURE = {"method": "properties.httpMethod", "client": "properties.clientIP", "agent": "properties.userAgent"}

VOCABULARIES = (
    Vocabulary(
        Format(name="Cloudflare Logpush", cdn=True),
        {
            "signature": "RayID EdgeResponseBytes ClientRequestProtocol",
            "time": "EdgeStartTimestamp EdgeEndTimestamp",
            "method": "ClientRequestMethod",
            "path": "ClientRequestURI ClientRequestPath",
            "status": "EdgeResponseStatus",
            "agent": "ClientRequestUserAgent",
            "host": "ClientRequestHost",
            "referrer": "ClientRequestReferer RequestHeaders.Referer",
            "destination": "RequestHeaders.Sec-Fetch-Dest",
            "purpose": "RequestHeaders.Sec-Purpose",
            "prefetch": "RequestHeaders.Next-Router-Prefetch",
            "type": "EdgeResponseContentType",
        },
    ),
    Vocabulary(
        Format(name="Google Cloud load balancer", needs_status=True),
        {
            "signature": "httpRequest.latency httpRequest.responseSize httpRequest.requestSize",
            "method": "httpRequest.requestMethod",
            "url": "httpRequest.requestUrl",
            "status": "httpRequest.status",
            "client": "httpRequest.remoteIp",
            "agent": "httpRequest.userAgent",
            "referrer": "httpRequest.referer",
        },
    ),
    # Its other headers have Cloudflare's names, since punctuation does not matter.
    Vocabulary(
        Format(name="Caddy", all_headers=True),
        {
            "signature": "request.proto",
            "client": "request.client_ip request.remote_ip request.remote_addr",
            "forwarded": "request.headers.X-Forwarded-For",
            "agent": "request.headers.User-Agent",
            "purpose": "request.headers.Purpose request.headers.X-Sec-Purpose",
            "type": "resp_headers.Content-Type",
        },
    ),
    Vocabulary(
        Format(name="Traefik"),
        {
            "signature": "RouterName RetryAttempts DownstreamContentSize",
            "time": "StartUTC StartLocal",
            "status": "DownstreamStatus",
            "client": "ClientHost ClientAddr",
            "forwarded": "request_X-Forwarded-For",
            "agent": "request_User-Agent",
            "referrer": "request_Referer",
            "destination": "request_Sec-Fetch-Dest",
            "purpose": "request_Sec-Purpose",
            "prefetch": "request_Next-Router-Prefetch",
            "type": "downstream_Content-Type origin_Content-Type",
        },
    ),
    Vocabulary(
        Format(name="Envoy"),
        {
            "signature": "response_flags upstream_cluster",
            "time": "start_time",
            "path": "x-envoy-origin-path",
            "client": "downstream_remote_address downstream_remote_address_without_port",
        },
    ),
    Vocabulary(
        Format(name="CloudFront", escapes="percent", utc=True, cdn=True),
        {
            "signature": "x-edge-location x-edge-request-id x-edge-result-type",
            "time": "timestamp(ms)",
            "host": "x-host-header",
            "type": "sc-content-type",
        },
    ),
    Vocabulary(
        Format(name="W3C", escapes="plus", utc=True),
        {
            "signature": "s-ip s-port s-sitename sc-substatus time-taken",
            "method": "cs-method",
            "path": "cs-uri-stem cs-uri",
            "status": "sc-status",
            "client": "c-ip c-dns",
            "forwarded": "cs(X-Forwarded-For) OriginalIP",
            "agent": "cs(User-Agent)",
            "host": "cs-host",
            "referrer": "cs(Referer) cs(Referrer)",
            "query": "cs-uri-query",
            "destination": "cs(Sec-Fetch-Dest)",
            "purpose": "cs(Sec-Purpose)",
        },
    ),
    Vocabulary(
        Format(name="Snowplow", utc=True),
        {
            "signature": "v_tracker v_collector v_etl",
            "time": "derived_tstamp collector_tstamp dvce_created_tstamp",
            "path": "page_urlpath",
            "client": "user_ipaddress",
            "host": "page_urlhost",
            "referrer": "page_referrer",
            "query": "page_urlquery",
            "visitor": "domain_userid network_userid",
        },
    ),
    Vocabulary(
        Format(name="Segment"),
        {
            "signature": "messageId context.library.name",
            "path": "properties.path context.page.path",
            "url": "properties.url context.page.url",
            "client": "context.ip",
            "agent": "context.userAgent",
            "referrer": "properties.referrer context.page.referrer",
            "query": "properties.search context.page.search",
            "visitor": "anonymousId",
            "event": "type",
        },
    ),
    Vocabulary(Format(name="Heroku router"), {"signature": "dyno", "forwarded": "fwd"}, exclusive=True),
    Vocabulary(
        Format(name="Azure Application Gateway"),
        {
            "signature": "properties.originalRequestUriWithArgs properties.serverRouted properties.sslEnabled",
            "path": "properties.originalRequestUriWithArgs properties.requestUri",
            "status": "properties.httpStatus",
            "host": "properties.originalHost properties.host",
            **_AZURE,
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="Azure Front Door", needs_status=True),
        {
            "signature": "properties.trackingReference properties.requestUri",
            "url": "properties.requestUri",
            "status": "properties.httpStatusCode",
            "referrer": "properties.referer",
            **_AZURE,
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="Azure App Service", escapes="plus"),
        {
            "signature": "properties.CsUriStem",
            "method": "properties.CsMethod",
            "path": "properties.CsUriStem",
            "status": "properties.ScStatus",
            "client": "properties.CIp",
            "agent": "properties.UserAgent",
            "host": "properties.CsHost",
            "referrer": "properties.Referer",
            "query": "properties.CsUriQuery",
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="Akamai DataStream", escapes="percent", cdn=True, relative_paths=True),
        {
            "signature": "reqTimeSec",
            "time": "reqTimeSec",
            "method": "reqMethod",
            "path": "reqPath",
            "client": "cliIP",
            "host": "reqHost",
            "query": "queryStr",
            "type": "rspContentType",
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="Google Analytics 4"),
        {
            "signature": "event_params.page_location.string_value event_params.ga_session_id.int_value",
            "url": "event_params.page_location.string_value",
            "referrer": "event_params.page_referrer.string_value",
            "visitor": "user_pseudo_id",
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="PostHog", utc=True),
        {
            "signature": "properties.$current_url properties.$pathname properties.$lib",
            "path": "properties.$pathname",
            "url": "properties.$current_url",
            "agent": "properties.$raw_user_agent",
            "visitor": "distinct_id properties.distinct_id",
        },
        exclusive=True,
    ),
    Vocabulary(
        Format(name="Umami", utc=True, page_event="1"),
        {"signature": "referrer_path", "visitor": "session_id"},
        exclusive=True,
    ),
    Vocabulary(
        Format(name="named fields"),
        {
            "time": """time_iso8601 time_local time timestamp ts msec datetime event_time event_timestamp occurred_at
                created_at original_timestamp received_at""",
            "date": "date day",
            "request": "request request_line",
            "method": "request_method method http_method http.request.method verb",
            "path": "request_uri request_path url.original path page_path url.path http.path uri pathname",
            "url": "page_url page_location request_url url url.full http.url href page",
            "status": """status status_code response_code response_status http_status http.status_code
                http.response.status_code response.status_code response""",
            "client": """remote_addr client_ip remote_ip client ip ip_address source.ip client_address remote_address
                remote_host remote""",
            "forwarded": "http_cf_connecting_ip http_x_forwarded_for x_forwarded_for forwarded_for xff http_x_real_ip",
            "agent": "http_user_agent user_agent user_agent.original agent ua",
            "host": "http_host request_host authority url.domain vhost host server_name hostname",
            "visitor": "visitor_id visitor client_id user_pseudo_id distinct_id user_id session_id",
            "event": "event event_name event_type",
            "line": """log message textPayload msg line short_message body.stringValue body payload event.original _raw
                properties""",
            "referrer": "http_referer http_referrer referer referrer http.request.referrer",
            "query": "query_string args url.query request_query query",
            "destination": "http_sec_fetch_dest sec_fetch_dest",
            "purpose": "http_sec_purpose sec_purpose http_purpose",
            "prefetch": "http_next_router_prefetch next_router_prefetch",
            "type": "sent_http_content_type response_content_type http.response.mime_type content_type",
        },
    ),
)

# The columns of logs that may come with no header, as in a topic. A dash is a column that is not used.
HEADERLESS = (
    (
        "\t",
        "date time x-edge-location - c-ip cs-method cs-host cs-uri-stem sc-status cs(Referer) cs(User-Agent) "
        "cs-uri-query - - - x-host-header",
    ),
    (
        "\t",
        "timestamp c-ip - sc-status - cs-method - cs-host cs-uri-stem - x-edge-location - - - - - cs-user-agent "
        "cs-referer - cs-uri-query - - - - - - - sc-content-type",
    ),
    (" ", "date time s-ip cs-method cs-uri-stem cs-uri-query - - c-ip cs(User-Agent) cs(Referer) sc-status - - -"),
    (" ", "date time s-ip cs-method cs-uri-stem cs-uri-query - - c-ip cs(User-Agent) sc-status - - -"),
    (
        "\t",
        f"- - - collector_tstamp - event {'- ' * 3} v_tracker {'- ' * 3} user_ipaddress - domain_userid {'- ' * 13}"
        f"page_url - page_referrer {'- ' * 45} useragent {'- ' * 46} derived_tstamp",
    ),
)
