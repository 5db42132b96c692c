# An application that takes the steps that its arguments name. It connects where libpq's
# environment variables point, and keeps its schema in a file that is named after the database.

require "active_record"

ActiveRecord::Base.establish_connection(adapter: "postgresql")
ActiveRecord::Migration.verbose = false
SCHEMA = "#{ENV.fetch("PGDATABASE")}.rb"

class User < ActiveRecord::Base
  has_many :posts
  has_and_belongs_to_many :favourites, class_name: "Post"
end

class Post < ActiveRecord::Base
  belongs_to :user
end

class Create < ActiveRecord::Migration[6.1]
  def change
    create_table(:users) { |t| t.string :name, null: false, index: { unique: true } }
    create_table :posts do |t|
      t.references :user, foreign_key: true
      t.string :title
      t.integer :likes, default: 0
      t.string :tags, array: true, default: []
    end
    create_join_table :posts, :users
  end
end

class Change < ActiveRecord::Migration[6.1]
  def change
    change_column :posts, :likes, :bigint
    rename_column :posts, :title, :heading
    change_column_null :posts, :heading, false, "untitled"
    add_column :posts, :facts, :jsonb, default: {}, null: false
    add_column :posts_users, :stars, :integer, default: 3
    add_index :posts, :heading
    remove_column :posts, :tags
  end
end

ARGV.each do |step|
  case step
  when "create" then Create.migrate(:up)
  when "migrate" then Post.transaction { Change.migrate(:up) }
  when "load" then load SCHEMA
  when "dump"
    File.open(SCHEMA, "w") { |file| ActiveRecord::SchemaDumper.dump(Post.connection, file) }
    puts File.read(SCHEMA)
  when "seed"
    ann = User.create!(name: "Ann")
    ["One", "Two", nil].each { |title| ann.favourites << ann.posts.create!(title: title, likes: 5) }
  when "write"
    Post.reset_column_information
    Post.increment_counter(:likes, [1, 2])
    Post.find(3).update!(facts: { pinned: true })
    Post.upsert_all([{ id: 9, user_id: 1, heading: "Nine" }])
    p Post.order(:id).map(&:attributes)
  else abort "no step #{step}"
  end
end
