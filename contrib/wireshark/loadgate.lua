-- Shows loadgate's Load message, its LOAD_REPORT object and its gauges in Wireshark.
-- Copy it into the personal Lua plugins folder (Help > About > Folders), or run
--   tshark -X lua_script:loadgate.lua
-- Wireshark's own RSVP dissector takes no extensions, so this runs after it.

local LOAD, LOAD_REPORT = 126, 188

local loadgate = Proto("loadgate", "loadgate load report")
local fields = loadgate.fields
fields.enterprise = ProtoField.uint32("loadgate.enterprise", "Enterprise")
fields.packets = ProtoField.uint32("loadgate.packets", "Packets")
fields.marks = ProtoField.uint32("loadgate.marks", "Marks")
fields.bytes = ProtoField.uint64("loadgate.bytes", "Bytes")
fields.interval = ProtoField.uint64("loadgate.interval", "Interval (ns)")
fields.hops = ProtoField.uint8("loadgate.hops", "Hops")
fields.marked = ProtoField.double("loadgate.marked", "Share marked")
fields.level = ProtoField.float("loadgate.pcn.level", "Congestion level")
fields.number = ProtoField.uint32("loadgate.pcn.number", "Number of the interval")
fields.not_marked = ProtoField.uint64("loadgate.pcn.not_marked", "Bytes not marked")
fields.threshold_marked = ProtoField.uint64("loadgate.pcn.threshold_marked", "Bytes threshold-marked")
fields.excess_marked = ProtoField.uint64("loadgate.pcn.excess_marked", "Bytes excess-marked")
fields.pcn_interval = ProtoField.uint64("loadgate.pcn.interval", "Interval (ns)")

-- A gauge is a protocol of its own. Its reading comes back in a LOAD_REPORT.
local GAUGE_PORT, GAUGE_SIZE, READING_AT = 19527, 192, 88
local gauge = Proto("gauge", "loadgate gauge")
local read = gauge.fields
read.serial = ProtoField.uint64("gauge.serial", "Serial number", base.HEX)
read.ingress = ProtoField.ipv6("gauge.ingress", "Ingress")
read.claim = ProtoField.int32("gauge.claim", "Claim (kbit/s)")
read.links = ProtoField.uint16("gauge.links", "Links read")
read.rate = ProtoField.int32("gauge.rate", "Rate of the fullest link (kbit/s)")
read.load = ProtoField.int32("gauge.load", "Its reserved load (kbit/s)")
read.spare = ProtoField.int32("gauge.spare", "Room under the threshold (kbit/s)")
read.room = ProtoField.int32("gauge.room", "Largest rate that fits (kbit/s)")
read.depth = ProtoField.int32("gauge.depth", "Largest burst that fits (bytes)")
read.room_at = ProtoField.ipv6("gauge.room_at", "Link with the least room")

local function reading(tree, body)
  tree:add(read.links, body(0, 2))
  for i, field in ipairs({ read.rate, read.load, read.spare, read.room, read.depth }) do
    tree:add(field, body(8 + 4 * i, 4))
  end
  tree:add(read.room_at, body(68, 16))
end

function gauge.dissector(body, pinfo, root)
  if body:len() ~= GAUGE_SIZE or body(0, 4):string() ~= "LGg1" then
    return 0
  end
  pinfo.cols.protocol = "Gauge"
  local tree = root:add(gauge, body())
  tree:add(read.serial, body(8, 8))
  tree:add(read.ingress, body(16, 16))
  tree:add(read.claim, body(80, 4))
  reading(tree, body(READING_AT))
end

DissectorTable.get("udp.port"):add(GAUGE_PORT, gauge)

local function level(_, body)
  return string.format("congestion level %.3f", body(4, 4):float())
end

local function counts(tree, body)
  local packets, marks = body(4, 4):uint(), body(8, 4):uint()
  if packets > 0 then
    tree:add(fields.marked, marks / packets):set_generated()
  end
  return string.format("%d of %d marked", marks, packets)
end

-- By C-Type: the length of the body, its fields with their sizes, and what sums it up.
local layouts = {
  [1] = {
    length = 32, summary = counts,
    { fields.enterprise, 4 }, { fields.packets, 4 }, { fields.marks, 4 }, { fields.bytes, 8 }, { fields.interval, 8 }, { fields.hops, 1 },
  },
  [2] = {
    length = 44, summary = level,
    { fields.enterprise, 4 }, { fields.level, 4 }, { fields.number, 4 },
    { fields.not_marked, 8 }, { fields.threshold_marked, 8 }, { fields.excess_marked, 8 }, { fields.pcn_interval, 8 },
  },
}

local function report(root, object, info)
  if object(3, 1):uint() == 3 and object:len() == 116 then
    local tree = root:add(gauge, object)
    tree:add(read.serial, object(8, 8))
    reading(tree, object(16))
  end
  local layout = layouts[object(3, 1):uint()]
  if not layout or object:len() < 4 + layout.length then
    return -- another vendor's
  end
  local tree, body, at = root:add(loadgate, object), object(4), 0
  for _, field in ipairs(layout) do
    tree:add(field[1], body(at, field[2]))
    at = at + field[2]
  end
  info:append(" Load report: " .. layout.summary(tree, body) .. ".")
end

local rsvp = Field.new("rsvp")

function loadgate.dissector(_, pinfo, root)
  for _, found in ipairs({ rsvp() }) do
    local message, at = found.range, 8
    if message:len() >= at and message(1, 1):uint() == LOAD then
      pinfo.cols.info:set("LOAD Message.")
    end
    while at + 4 <= message:len() do
      local length = message(at, 2):uint()
      if length < 4 or at + length > message:len() then
        break
      end
      if message(at + 2, 1):uint() == LOAD_REPORT then
        report(root, message(at, length), pinfo.cols.info)
      end
      at = at + length
    end
  end
end

register_postdissector(loadgate)
