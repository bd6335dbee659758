-- wrk's side of wrk.py. Arguments: order, path prefix, path suffix, count, objects a title,
-- and a length to check.

local threads = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local order, count, per_title = args[1], tonumber(args[4]), tonumber(args[5])
  local length = tonumber(args[6])
  local before, after = wrk.format(nil, args[2] .. "|" .. args[3]):match("(.*)|(.*)")
  local requests, sent = {}, -1
  for index = 0, count - 1 do
    local name = per_title > 0 and math.floor(index / per_title) .. "/" .. index % per_title
    requests[index + 1] = before .. (name or index) .. after
  end
  request = ({
    cycle = function()
      sent = sent + 1
      return requests[sent % count + 1]
    end,
    uniform = function()
      return requests[math.random(count)]
    end,
    unique = function()
      sent = sent + 1
      return before .. sent .. after
    end,
  })[order]
  if length then
    response = function(_, _, body)
      wrong = wrong + (#body == length and 0 or 1)
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(summary.requests, summary.bytes, summary.duration, latency:percentile(99), latency.max,
    failed + threads[1]:get("wrong"))
end
