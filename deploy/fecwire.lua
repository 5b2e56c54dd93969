-- A Wireshark dissector for fecwire's parity, version 1 and SLEP, on any UDP port.
-- Copy it to ~/.local/lib/wireshark/plugins/, or run `tshark -X lua_script:fecwire.lua`.

local fecwire = Proto("fecwire", "fecwire parity")

-- Name, label, offset and size, in the order of the packet.
local fields, layout = {}, {}
local function number(name, label, offset, size, display, mask)
    local make = ProtoField["uint" .. 8 * size]
    fields[name] = make("fecwire." .. name, label, display or base.DEC, nil, mask)
    table.insert(layout, { fields[name], offset, size })
end
local function other(field, offset, size)
    table.insert(fields, field)
    table.insert(layout, { field, offset, size })
end
number("seq", "Sequence number", 2, 2)
number("timestamp", "Timestamp", 4, 4)
number("ssrc", "SSRC", 8, 4, base.HEX)
number("version", "Version", 16, 1)
other(ProtoField.bool("fecwire.first", "First of its run", 8, nil, 1), 17, 1)
other(ProtoField.bool("fecwire.plain", "Plain media", 8, nil, 2), 17, 1)
other(ProtoField.bool("fecwire.wide", "Whole fingerprints", 8, nil, 4), 17, 1)
number("k", "Media packets", 18, 1)
number("index", "Parity index", 19, 1)
number("count", "Parity count", 20, 1)
number("stride", "Stride", 21, 1)
number("media_port", "Media port", 22, 2)
number("media_ssrc", "Media SSRC", 24, 4, base.HEX)
number("base", "Base", 28, 4)
other(ProtoField.int16("fecwire.lead", "Lead"), 32, 2)
number("length", "Column length", 34, 2)
number("digest", "Digest", 36, 4, base.HEX)
number("part", "Part", 40, 1, base.DEC, 0xf0)
number("last_part", "Last part", 40, 1, base.DEC, 0x0f)
fields.bitmap = ProtoField.bytes("fecwire.bitmap", "Bitmap")
fields.protects = ProtoField.uint32("fecwire.protects", "Protects number")
fields.coarse_digest = ProtoField.uint32("fecwire.coarse_digest", "Digest of the coarse copies", base.HEX)
fields.recipe = ProtoField.bytes("fecwire.recipe", "Recipe of the coarse copies")
fields.fingerprints = ProtoField.bytes("fecwire.fingerprints", "Fingerprints")
fields.data = ProtoField.bytes("fecwire.data", "Data")
fields.crc = ProtoField.uint32("fecwire.crc", "CRC-32C", base.HEX)
fecwire.fields = fields

local short = ProtoExpert.new("fecwire.short", "The packet is cut short", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new("fecwire.unknown", "Unknown version", expert.group.UNDECODED, expert.severity.WARN)
fecwire.experts = { short, unknown }

local HEADER = 42
local SLEP_VERSION = 129

local function has_bit(value, bit)
    return math.floor(value / bit) % 2 == 1
end

local function list_members(buffer, tree, k, bitmap_len, plain)
    local first, stride = buffer(28, 4):uint(), buffer(21, 1):uint()
    local members = tree:add(buffer(28, 4), "Block")
    for step = 0, (bitmap_len > 0 and 8 * bitmap_len or k) - 1 do
        if bitmap_len == 0 or buffer(HEADER + math.floor(step / 8), 1):bitfield(step % 8, 1) == 1 then
            local value = (first + step * stride) % (plain and 4294967296 or 65536)
            members:add(fields.protects, buffer(28, 4), value):set_generated()
        end
    end
end

function fecwire.dissector(buffer, info, root)
    local tree = root:add(fecwire, buffer())
    info.cols.protocol = "FECWIRE"
    if buffer:len() < HEADER then
        return tree:add_proto_expert_info(short)
    elseif buffer(16, 1):uint() ~= 1 and buffer(16, 1):uint() ~= SLEP_VERSION then
        tree:add(fields.version, buffer(16, 1))
        return tree:add_proto_expert_info(unknown)
    end
    for _, entry in ipairs(layout) do
        tree:add(entry[1], buffer(entry[2], entry[3]))
    end
    local flags, k, bitmap_len = buffer(17, 1):uint(), buffer(18, 1):uint(), buffer(41, 1):uint()
    local plain = has_bit(flags, 2)
    local prints = (plain and k or math.min(k, 8)) * (has_bit(flags, 4) and 4 or 2)
    local coarse, coarse_len = HEADER + bitmap_len, 0
    if buffer(16, 1):uint() == SLEP_VERSION then
        coarse_len = 5 + (coarse + 4 < buffer:len() and buffer(coarse + 4, 1):uint() or 0)
    end
    local data, crc = coarse + coarse_len + prints, buffer:len() - 4
    info.cols.info = string.format("Parity %d of %d for %d packets from %d, port %d", buffer(19, 1):uint() + 1,
        buffer(20, 1):uint(), k, plain and buffer(28, 4):uint() or buffer(30, 2):uint(), buffer(22, 2):uint())
    if crc <= data or buffer:len() < buffer:reported_len() then
        return tree:add_proto_expert_info(short)
    end
    if bitmap_len > 0 then
        tree:add(fields.bitmap, buffer(HEADER, bitmap_len))
    end
    list_members(buffer, tree, k, bitmap_len, plain)
    if coarse_len > 5 then
        tree:add(fields.coarse_digest, buffer(coarse, 4))
        tree:add(fields.recipe, buffer(coarse + 5, coarse_len - 5))
    end
    tree:add(fields.fingerprints, buffer(coarse + coarse_len, prints))
    tree:add(fields.data, buffer(data, crc - data))
    tree:add(fields.crc, buffer(crc, 4))
end

fecwire:register_heuristic("udp", function(buffer, info, root)
    if buffer:len() < 17 or buffer(0, 1):uint() ~= 0x80 or buffer:raw(12, 4) ~= "FECW" then
        return false
    end
    fecwire.dissector(buffer, info, root)
    return true
end)
DissectorTable.get("udp.port"):add_for_decode_as(fecwire)
